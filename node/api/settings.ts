import { isIPv6 } from 'node:net';
import * as z from 'zod';
import { addressSchema, DEFAULT_PORT } from './address.ts';
import { messageOf } from './errors.ts';
import { type HostId, hostIdSchema } from './ids.ts';
import { endpointSchema, regionSchema, storeUrlSchema } from './store-url.ts';
import { parseDuration, parseSize } from './units.ts';

const DEFAULT_NBD_PORT = 10_809;

const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;

/** Flags and variables give only text, so every setting is read from text, whatever type TOML gave it. */
const text = z
  .union([z.string(), z.number(), z.boolean()], 'expected one value')
  .transform((value) => String(value).trim())
  .pipe(z.string().min(1, 'it must not be empty'));

const word = text.transform((value) => value.toLowerCase());

const flag = text.pipe(z.stringbool('expected true or false'));

const list = z.union(
  [z.array(z.string().trim()), z.string().transform((value) => value.split(/[\s,]+/).filter(Boolean))],
  'expected a list of strings',
);

function quantity(parse: (text: string) => number): z.ZodType<number, string | number | boolean> {
  return text.transform((value, context) => {
    try {
      return parse(value);
    } catch (error) {
      context.addIssue(messageOf(error));
      return z.NEVER;
    }
  });
}

function port(highest: number): z.ZodType<number, string | number | boolean> {
  const isPort = (value: string): boolean => /^\d+$/.test(value) && Number(value) >= 1 && Number(value) <= highest;
  return text.refine(isPort, `a port is a number from 1 to ${highest}`).transform(Number);
}

const duration = quantity(parseDuration);

/** Bytes a second. */
const bandwidth = quantity((value) =>
  /^unlimited$/i.test(value) ? Infinity : parseSize(value.replace(/\/s$/, '')),
).refine((bytes) => bytes >= 1024, 'a bandwidth is at least 1K, or "unlimited"');

const hostname = word
  .transform((value) => value.replace(/^\[(.*)\]$/, '$1'))
  .refine(
    (value) => isIPv6(value) || (!value.includes(':') && addressSchema.safeParse(value).success),
    'expected an address without a port, such as 10.0.0.2 or 0.0.0.0',
  );

/** Every setting, by its `section.key`. */
export const settingSchemas = {
  'host.data': text.prefault('cloudfs-data'),
  'host.listen': hostname.prefault('127.0.0.1'),
  'host.port': port(65_534).prefault(DEFAULT_PORT),
  'host.zone': text.pipe(z.string().max(64, 'a zone has at most 64 characters')).optional(),
  'host.id': text.pipe(hostIdSchema).optional(),
  'cluster.join': list.pipe(z.array(addressSchema)).prefault([]),
  'cluster.key': text.optional(),
  'cluster.key_file': text.optional(),
  'cluster.mdns': flag.prefault(true),
  'peer.encryption': word.pipe(z.enum(['auto', 'always', 'never'], 'expected auto, always or never')).prefault('auto'),
  'access.trust_loopback': flag.prefault(true),
  'tls.cert_file': text.optional(),
  'tls.key_file': text.optional(),
  'nbd.port': port(65_535).prefault(DEFAULT_NBD_PORT),
  'nbd.socket': text.optional(),
  'nbd.allow': list.prefault([]),
  'nbd.psk_file': text.optional(),
  'nbd.client_ca_file': text.optional(),
  'nbd.poll': flag.prefault(true),
  'files.default_volume': text.optional(),
  'nfs.port': port(65_535).optional(),
  'nfs.allow': list.prefault([]),
  'nfs.poll': flag.prefault(true),
  'ninep.port': port(65_535).optional(),
  'ninep.socket': text.optional(),
  'ninep.allow': list.prefault([]),
  'ninep.poll': flag.prefault(true),
  'repair.after': duration.prefault('5m'),
  'repair.bandwidth': bandwidth.prefault('100M'),
  'history.keep': duration.prefault('1h'),
  'history.max_size': quantity(parseSize).prefault('4G'),
  'gc.bandwidth': bandwidth.prefault('64M'),
  'scrub.bandwidth': bandwidth.prefault('8M'),
  'scrub.interval': duration.refine((ms) => ms >= 1000, 'the interval is at least 1s').prefault('7d'),
  'store.url': text.pipe(storeUrlSchema).optional(),
  'store.password': text.optional(),
  'store.endpoint': text.pipe(endpointSchema).optional(),
  'store.region': text.pipe(regionSchema).optional(),
  'store.bandwidth': bandwidth.prefault('unlimited'),
  'store.max_lag': duration.refine((ms) => ms >= 1000, 'the lag is at least 1s').prefault('10s'),
  'cache.disk_size': quantity(parseSize).prefault('10G'),
  'cache.memory_size': quantity(parseSize).prefault('256M'),
  'cache.map_size': quantity(parseSize)
    .refine((bytes) => bytes >= 2 ** 20 && bytes <= 2 ** 34, 'the memory for maps is from 1M to 16G')
    .optional(),
  'log.level': word.pipe(z.enum(LOG_LEVELS, `expected one of ${LOG_LEVELS.join(', ')}`)).prefault('info'),
};

export type SettingKey = keyof typeof settingSchemas;

export const settingsSchema = z.strictObject(settingSchemas).transform((values) => ({
  data: values['host.data'],
  listen: values['host.listen'],
  port: values['host.port'],
  zone: values['host.zone'],
  hostId: values['host.id'],
  join: values['cluster.join'],
  key: values['cluster.key'],
  keyFile: values['cluster.key_file'],
  mdns: values['cluster.mdns'],
  peer: { encryption: values['peer.encryption'] },
  access: {
    trustLoopback: values['access.trust_loopback'],
    certificate:
      values['tls.cert_file'] && values['tls.key_file']
        ? { certFile: values['tls.cert_file'], keyFile: values['tls.key_file'] }
        : undefined,
  },
  nbd: {
    port: values['nbd.port'],
    socket: values['nbd.socket'],
    allow: values['nbd.allow'],
    pskFile: values['nbd.psk_file'],
    clientCaFile: values['nbd.client_ca_file'],
    poll: values['nbd.poll'],
  },
  files: { defaultVolume: values['files.default_volume'] },
  nfs: { port: values['nfs.port'], allow: values['nfs.allow'], poll: values['nfs.poll'] },
  ninep: {
    port: values['ninep.port'],
    socket: values['ninep.socket'],
    allow: values['ninep.allow'],
    poll: values['ninep.poll'],
  },
  repair: { afterMs: values['repair.after'], bandwidth: values['repair.bandwidth'] },
  history: { keepMs: values['history.keep'], maxBytes: values['history.max_size'] },
  gc: { bandwidth: values['gc.bandwidth'] },
  scrub: { bandwidth: values['scrub.bandwidth'], intervalMs: values['scrub.interval'] },
  store: {
    url: values['store.url'],
    password: values['store.password'],
    endpoint: values['store.endpoint'],
    region: values['store.region'],
    bandwidth: values['store.bandwidth'],
    maxLagMs: values['store.max_lag'],
  },
  cache: { diskBytes: values['cache.disk_size'], memoryBytes: values['cache.memory_size'] },
  mapBytes: values['cache.map_size'],
  log: { level: values['log.level'] },
}));

export type Settings = z.output<typeof settingsSchema> & {
  /** No setting of the user's: the host that this process was before it was started again. */
  formerHost?: HostId | undefined;
};
