import { randomBytes } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { needs } from '../helpers/needs.ts';
import { output, temporaryDirectory } from '../helpers/processes.ts';

/** An authority, with a server's and a client's certificate under the names that qemu and libnbd look for. */
export async function makeCertificates(context, addresses = ['127.0.0.1']) {
  needs(context, 'openssl', 'openssl');
  const directory = await temporaryDirectory();
  const request = ['openssl', 'req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-noenc'];
  const make = (name: string, ...more: string[]) => {
    const files = ['-keyout', `${name}-key.pem`, '-out', `${name}-cert.pem`];
    return output([...request, '-subj', `/CN=${name}`, ...files, ...more], { cwd: directory });
  };
  const signed = ['-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem', '-addext', 'basicConstraints=CA:FALSE'];
  const names = `subjectAltName=${addresses.map((address) => `IP:${address}`).join()}`;
  await make('ca');
  await make('server', ...signed, '-addext', 'extendedKeyUsage=serverAuth', '-addext', names);
  await make('client', ...signed, '-addext', 'extendedKeyUsage=clientAuth');
  const path = (name: string) => join(directory, `${name}.pem`);
  return {
    directory,
    caFile: path('ca-cert'),
    server: { certFile: path('server-cert'), keyFile: path('server-key') },
    client: { certFile: path('client-cert'), keyFile: path('client-key') },
  };
}

/** A keys.psk with a new key for one client. */
export async function makeKeys(name = 'alice') {
  const directory = join(await temporaryDirectory(), 'psk');
  const [file, psk] = [join(directory, 'keys.psk'), randomBytes(32)];
  await mkdir(directory);
  await writeFile(file, `${name}:${psk.toString('hex')}\n`, { mode: 0o600 });
  return { directory, file, name, psk };
}

/** `credentials` is qemu's object, such as `tls-creds-psk,dir=DIR`. */
export function qemuIo(credentials: string, { host, port }, name: string, ...commands: string[]): string[] {
  const image = `driver=nbd,host=${host},port=${port},export=${name},tls-creds=tls`;
  const object = `${credentials},id=tls,endpoint=client`;
  return ['qemu-io', '--object', object, ...commands.flatMap((command) => ['-c', command]), '--image-opts', image];
}
