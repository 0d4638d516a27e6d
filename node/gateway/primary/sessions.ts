import { hostsOf } from '../../api/disk.ts';
import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { HostId, Token } from '../../api/ids.ts';
import { termBefore } from '../../engine/log/terms.ts';
import { DamagedDatabase } from '../../platform/format.ts';
import { toFailure } from '../../replica/calls.ts';
import type { Host } from '../../replica/host.ts';
import { unlockOrHandOver } from '../../replica/keys.ts';
import { Io, type IoMeter } from '../../replica/meters.ts';
import type { Primary } from '../../replica/primary.ts';
import type { Replica } from '../../replica/replica.ts';
import { blocksOf, extentsOf, prefetchExtents, readBytes, readCached } from '../../engine/reading.ts';
import { encodeExtents, type GatewayAnswer, MAX_REQUEST_BYTES, type RequestOf } from '../messages.ts';
import { Throttle } from './throttle.ts';
import { type IoRequest, type Work, workOf } from './work.ts';
import { WriteQueue } from './write-queue.ts';

const MAX_SESSIONS = 1024;
/** A client must have been at work on one host for this long before the primary follows it there. */
const FOLLOW_AFTER_MS = 1000;
/** A gateway that died says no goodbye, so a session this quiet no longer keeps the primary from moving. */
const QUIET_MS = 30_000;
const READ_ATTEMPTS = 3;

type SessionRequest = RequestOf<'detach' | 'inquire' | 'read' | 'extents' | 'flush' | 'write'>;

export interface Session {
  host: HostId;
  /** Where its clients are: `host`, unless that is a gateway outside any node. */
  home: HostId;
  attachment: Token;
  token: Token;
  /** The sequence number of the next write. Undefined until attached, and once a write has been refused. */
  next: number | undefined;
  pending: Map<number, Work>;
  usedAt: number;
  followAt: number;
}

/** Serves the gateways for one term of one disk's primary. */
export class Sessions {
  readonly #sessions = new Map<Token, Session>();
  readonly #writes: WriteQueue<Session>;
  readonly #meter: IoMeter;
  readonly #throttle: Throttle<Session>;

  constructor(
    private readonly host: Host,
    private readonly replica: Replica,
    private readonly primary: Primary,
  ) {
    this.#meter = host.meters.ioOf(replica);
    this.#throttle = new Throttle(primary.volume.state, host.platform.clock, this.#meter);
    this.#writes = new WriteQueue<Session>(primary, host.platform.clock, {
      done: (session, id, end, version) =>
        this.#finish(session, { type: 'done', ...this.#about(session), id, end, version }),
      failed: (session, id, error) => this.#fail(session, id, error),
      overtaken: (session, id, end, at) =>
        this.#finish(session, { type: 'overtaken', ...this.#about(session), id, end, at }),
    });
    primary.onEnd = primary.onRollback = () => [...this.#sessions.values()].forEach((session) => this.#end(session));
  }

  async attach(from: HostId, request: RequestOf<'attach'>): Promise<void> {
    const { attachment, nonce, answered, seen, home = from } = request;
    const { primary } = this;
    const { state } = primary.volume;
    const { clock, random } = this.host.platform;
    const now = clock.now();
    const replaced =
      this.#sessions.get(attachment) ?? (this.#sessions.size < MAX_SESSIONS ? undefined : this.#quietest());
    if (replaced) this.#end(replaced);
    const session: Session = {
      host: from,
      home,
      attachment,
      token: random.token(),
      next: undefined,
      pending: new Map(),
      usedAt: now,
      followAt: now + FOLLOW_AFTER_MS,
    };
    this.#sessions.set(attachment, session);
    await primary.current();
    if (state.key) await unlockOrHandOver(primary);
    const sequence = state.attachments.find(({ id }) => id === attachment)?.sequence ?? null;
    const { end, version, size, forgottenEnd, rolledBackEnd } = state;
    // A rollback that is not durable could be undone under the client.
    await (rolledBackEnd > primary.leader.durable ? primary.flush() : primary.held(end));
    if (this.#sessions.get(attachment) !== session) return;
    session.next = (sequence ?? 0) + 1;
    this.#send(session, {
      type: 'attached',
      ...this.#about(session),
      generation: this.replica.incarnation.generation,
      term: primary.leader.term,
      nonce,
      sequence,
      forgottenEnd,
      hasAnswered: answered.end <= end && termBefore(state.terms, answered.end) === answered.term,
      hadSeen: seen && seen.end <= state.forcedAt && termBefore(state.terms, seen.end) === seen.term,
      rolledBackEnd,
      durable: primary.leader.durable,
      end,
      version,
      size,
      hosts: hostsOf(state.members),
    });
  }

  /** Returns false if there is no such session. */
  receive(from: HostId, request: SessionRequest, payload: Buffer): boolean {
    const session = this.#sessions.get(request.attachment);
    if (session?.token !== request.session || session.host !== from) return false;
    if (request.type === 'detach') {
      this.#end(session);
    } else if (request.type === 'inquire') {
      // Work that is merely slow must not look like a dead primary to the followers.
      if (session.pending.size > 0) this.primary.isCurrent();
      this.#send(session, {
        type: 'working',
        ...this.#about(session),
        id: request.id,
        pending: [...session.pending.keys()],
      });
    } else if (request.type === 'write') {
      if (session.next === undefined || request.sequence < session.next) return true;
      if (request.sequence > session.next++) this.#end(session);
      else this.#admit(session, request, payload);
    } else if (!session.pending.has(request.id)) {
      this.#admit(session, request, payload);
    }
    return true;
  }

  /** Fills `into` for a gateway on this host, if that needs no waiting. */
  readNow(attachment: Token, token: Token, offset: number, into: Buffer): boolean {
    const session = this.#sessions.get(attachment);
    if (session?.token !== token || this.#throttle.isActive) return false;
    this.#use(session);
    if (!this.#readCached(offset, into)) return false;
    this.#meter.count(Io.read, 1, into.length, this.host.platform.clock.now() - session.usedAt);
    return true;
  }

  #answer(session: Session, request: RequestOf<'read' | 'extents' | 'flush'>): Promise<void> {
    if (request.type === 'flush') return this.#flush(session, request.id);
    return request.type === 'read' ? this.#read(session, request) : this.#extents(session, request);
  }

  #admit(session: Session, request: IoRequest, payload: Buffer): void {
    this.#use(session);
    const work = workOf(request, payload, session.usedAt);
    session.pending.set(request.id, work);
    if (!this.#throttle.isActive || request.type === 'flush' || request.type === 'extents') {
      return this.#start(session, request, payload);
    }
    if (request.type === 'write' && !this.#writes.screen(session, request, payload)) return;
    this.#throttle.add(session, work, () => {
      work.startedAt = this.host.platform.clock.now();
      this.#start(session, request, payload);
    });
  }

  #start(session: Session, request: IoRequest, payload: Buffer): void {
    if (request.type !== 'write') {
      this.#answer(session, request).catch((error: unknown) => this.#fail(session, request.id, error));
    } else if (session.next !== undefined) {
      // Otherwise an earlier write was refused while this one waited.
      this.#writes.add(session, request, payload);
    }
  }

  #use(session: Session): void {
    session.usedAt = this.host.platform.clock.now();
    if (session.usedAt >= session.followAt) this.#follow(session);
  }

  async #flush(session: Session, id: number): Promise<void> {
    const { primary } = this;
    // A deposed primary's log lacks the writes that other gateways have had answered since.
    if (!primary.isCurrent()) await primary.current();
    const { end, version } = primary.volume.state;
    await primary.flush();
    this.#finish(session, { type: 'done', ...this.#about(session), id, end, version });
  }

  /** `look` reads the map before it returns. Its result is given once a majority holds all that it may show. */
  async #show(offset: number, length: number, look: () => Promise<Buffer> | Buffer): Promise<Buffer> {
    const { primary } = this;
    const { state } = primary.volume;
    for (let attempt = 1; ; attempt++) {
      if (!primary.isCurrent()) await primary.current();
      const { end } = state;
      const needed = primary.neededFor(...blocksOf(offset, length));
      try {
        const payload = await look();
        if (needed > primary.leader.held) await primary.held(needed);
        return payload;
      } catch (error) {
        // A damaged block that has been overwritten meanwhile may be gone from the peers, and is not needed.
        if (codeOf(error) !== 'damaged' || state.end === end || attempt === READ_ATTEMPTS) throw error;
      }
    }
  }

  #readCached(offset: number, into: Buffer): boolean {
    const { primary } = this;
    const { storage, map } = primary.volume;
    if (!primary.isCurrent() || primary.neededFor(...blocksOf(offset, into.length)) > primary.leader.held) return false;
    return readCached(storage, map, offset, into);
  }

  async #read(session: Session, { id, ranges }: RequestOf<'read'>): Promise<void> {
    const { storage, map, state } = this.primary.volume;
    const total = ranges.reduce((sum, value, index) => sum + (index % 2) * value, 0);
    if (total > MAX_REQUEST_BYTES) throw new CloudfsError('invalid', 'A request reads too much.');
    const payload = Buffer.allocUnsafe(total);
    const slow: Promise<void>[] = [];
    let { end, version } = state;
    const readSlowly = async (offset: number, into: Buffer): Promise<void> => {
      await map.prefetch(...blocksOf(offset, into.length));
      const look = (): Promise<Buffer> => {
        ({ end, version } = state);
        return readBytes(storage, map, offset, into.length);
      };
      into.set(await this.#show(offset, into.length, look));
    };
    for (let index = 0, position = 0; index < ranges.length; index += 2) {
      const offset = ranges[index] ?? 0;
      const into = payload.subarray(position, (position += ranges[index + 1] ?? 0));
      if (!this.#readCached(offset, into)) slow.push(readSlowly(offset, into));
    }
    if (slow.length > 0) await Promise.all(slow);
    this.#finish(session, { type: 'done', ...this.#about(session), id, end, version }, payload);
  }

  async #extents(session: Session, { id, offset, length }: RequestOf<'extents'>): Promise<void> {
    const { storage, map, state } = this.primary.volume;
    await prefetchExtents(map, offset, length);
    const { end, version } = state;
    const payload = await this.#show(offset, length, async () =>
      encodeExtents(await extentsOf(storage, map, offset, length)),
    );
    this.#finish(session, { type: 'done', ...this.#about(session), id, end, version }, payload);
  }

  #fail(session: Session, id: number, error: unknown): void {
    if (this.primary.ended) return;
    this.#meter.failures++;
    if (error instanceof DamagedDatabase) this.replica.rebuildIfPossible(error);
    this.#finish(session, { type: 'failed', ...this.#about(session), id, failure: toFailure(error) });
  }

  #finish(session: Session, answer: GatewayAnswer & { id: number }, payload?: Buffer): void {
    const work = session.pending.get(answer.id);
    session.pending.delete(answer.id);
    if (!work || this.primary.ended) return;
    this.#send(session, answer, payload);
    if (answer.type !== 'done') return;
    this.#meter.count(work.kind, work.operations, work.bytes, this.host.platform.clock.now() - work.startedAt);
  }

  #about({ attachment, token }: Session): Pick<RequestOf<'detach'>, 'disk' | 'attachment' | 'session'> {
    return { disk: this.replica.disk, attachment, session: token };
  }

  #send(session: Session, answer: GatewayAnswer, payload?: Buffer): void {
    this.host.network.send(session.host, 'bulk', answer, payload && [payload]);
  }

  #end(session: Session): void {
    session.next = undefined;
    session.pending.clear();
    this.#sessions.delete(session.attachment);
    this.#throttle.drop(session);
    this.#writes.drop(session);
    this.#send(session, { type: 'ended', ...this.#about(session) });
  }

  #quietest(): Session {
    return [...this.#sessions.values()].reduce((a, b) => (b.usedAt < a.usedAt ? b : a));
  }

  /** Moves the primary to the only host that uses the disk, if that has a current replica. */
  #follow(session: Session): void {
    session.followAt = session.usedAt + FOLLOW_AFTER_MS;
    const { leader } = this.primary;
    const follower = leader.followers.get(session.home);
    if (!follower || follower.written < leader.durable || !this.primary.successors().includes(session.home)) return;
    for (const other of this.#sessions.values()) {
      if (other.home !== session.home && session.usedAt - other.usedAt < QUIET_MS) return;
    }
    this.primary.handOver(session.home).catch(() => (session.followAt += QUIET_MS));
  }
}
