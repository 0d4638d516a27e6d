import type { Socket } from 'node:net';
import { formatAddress, isWildcard, parseAddress } from '../../api/address.ts';
import { externalAddress } from '../external-address.ts';
import { warnRarely } from '../logger.ts';
import type { HostCredentials, Link, Peer } from './link.ts';
import { encryptAsListener, openingOf, proves, sign } from './secrets.ts';
import * as wire from './wire.ts';

/** Decides on a dialler that has proved its key. Null lets it in. */
export type Judge = (peer: Peer | null, purpose: wire.Purpose) => Promise<wire.LinkRefusal | null>;

function remoteOf(tcp: Socket): string {
  return (tcp.remoteAddress ?? '').replace(/^::ffff:(?=\d+\.)/, '');
}

/** A host that listens on every address cannot know which of them this one can reach. */
function withSeenAddress(peer: Peer, tcp: Socket): Peer {
  const { hostname, port } = parseAddress(peer.address);
  return isWildcard(hostname) ? { ...peer, address: formatAddress({ hostname: remoteOf(tcp), port }) } : peer;
}

async function decide(
  self: Peer,
  peer: Peer | null,
  hello: wire.Hello,
  judge: Judge,
): Promise<wire.LinkRefusal | null> {
  if (hello.to !== null && hello.to !== self.host) return { reason: 'wrong-host' };
  if (hello.purpose === 'probe') return null;
  if (peer?.host === self.host && peer.instance !== self.instance) {
    return { reason: 'duplicate', original: formatAddress(externalAddress(parseAddress(self.address))) };
  }
  return judge(peer, hello.purpose);
}

/** The listener's half of the handshake. Gives undefined once it has answered a dialler that gets no link. */
export async function accept(
  tcp: Socket,
  credentials: HostCredentials,
  judge: Judge,
): Promise<{ link: Link<Peer | null>; purpose: wire.Purpose } | undefined> {
  const { self, logger } = credentials;
  const turnAway = (answer: Buffer, why?: string): undefined => {
    if (why !== undefined) warnRarely(logger, `Refused a link from ${remoteOf(tcp)}: ${why}`);
    // Closing with bytes unread would reset the connection, and could lose the answer.
    tcp.end(answer).resume();
  };

  const protocol = await wire.readPreamble(tcp);
  if (protocol !== wire.PROTOCOL) {
    return turnAway(wire.preamble(), `it ${wire.describeMismatch(protocol)}`);
  }
  const { value: hello, bytes: helloBytes } = await wire.readRecord(tcp, wire.helloSchema);
  const challenge = openingOf(credentials, tcp);
  const transcript = [wire.preamble(), helloBytes, wire.record(challenge)];
  tcp.write(Buffer.concat([wire.preamble(), wire.record(challenge)]));

  const proof = (await wire.readRecord(tcp, wire.proofSchema)).value;
  if (!proves(proof, sign(credentials, 'dialler', transcript))) {
    return turnAway(wire.record(null), 'it has a different cluster key.');
  }

  const peer = hello.from && withSeenAddress(hello.from, tcp);
  const refusal = await decide(self, peer, hello, judge);
  const verdict = wire.record({ ...self, refusal });
  transcript.push(verdict);
  const answer = Buffer.concat([wire.record(sign(credentials, 'listener', transcript).toString('hex')), verdict]);
  if (refusal?.reason === 'duplicate') {
    return turnAway(answer, `it is a copy of host ${peer?.host}, which runs at ${refusal.original}.`);
  }
  if (refusal || !wire.carriesTraffic(hello.purpose) || tcp.destroyed) return turnAway(answer);

  tcp.write(answer);
  const encrypt = hello.encrypt || challenge.encrypt;
  const socket = encrypt ? await encryptAsListener(tcp, sign(credentials, 'tls', transcript)) : tcp;
  return { link: { tcp, socket, peer }, purpose: hello.purpose };
}
