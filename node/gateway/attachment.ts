import { CloudfsError } from '../api/errors.ts';
import type { DiskId, HostId, LogAddress, Token, VersionId } from '../api/ids.ts';
import type { Timer } from '../platform/platform.ts';
import { Waiters } from '../platform/waiters.ts';
import { Backlog, type Operation, type Request } from './backlog.ts';
import { Finder, type Locator } from './finder.ts';
import type { GatewayHost } from './host.ts';
import {
  type AnswerOf,
  compareReigns,
  type GatewayAnswer,
  type GatewayRequest,
  type Position,
  type Reign,
} from './messages.ts';

const TICK_MS = 50;
/** A request this old is asked after; a primary that is silent for this long is looked past. */
const STALL_MS = 250;
/** An attach queues behind bulk data, so the patience for it doubles each time that it runs out. */
const ATTACH_MS = 500;
const MAX_ATTACH_MS = 16_000;
/** Without a majority the search goes on for good, at this pace. */
const SLOW_SEARCH_MS = 250;
const QUICK_SEARCH_FOR_MS = 3000;
/** A write that is older than this, and may have been overtaken, is in doubt. */
const FRESH_MS = 500;
const NOTHING = Buffer.alloc(0);

/** The primaries on this host, for reads that need no message. */
export interface LocalReader {
  readNow(disk: DiskId, attachment: Token, session: Token, offset: number, into: Buffer): boolean;
}

type Link =
  | { state: 'searching' }
  | { state: 'attaching'; host: HostId; reign: Reign; nonce: Token; since: number }
  | { state: 'attached'; host: HostId; reign: Reign; session: Token };

/**
 * One host's dealings with one disk's primary, for all of its clients. It finds the primary, and after any
 * mishap attaches again, learns which writes were made, and sends the rest once more.
 */
export class Attachment {
  readonly id: Token;
  readonly finder: Finder;
  /** Checked whenever it attaches or fails. */
  readonly waiters = new Waiters();
  /** Once set, every operation fails with it. New clients get a new attachment. */
  failure: Error | undefined;
  size = 0;
  version: VersionId;
  attachments = 0;
  readonly #backlog = new Backlog();
  #link: Link = { state: 'searching' };
  #sequence = 0;
  #answered = { sequence: 0, term: 0, end: 0 };
  #seen: Position = { term: 0, end: 0 };
  /** None of its writes that the log's table could lack lies at or before this. */
  #knownFrom: LogAddress = 0;
  #heardAt = 0;
  #askedAt = -Infinity;
  /** How long to wait before the next sending. */
  #pauseMs = 0;
  #attachMs = ATTACH_MS;
  #wanted = true;
  #timer: Timer | undefined;
  #sendDue = false;

  constructor(
    private readonly host: GatewayHost,
    readonly disk: DiskId,
    locator: Locator,
    private readonly local: LocalReader,
  ) {
    this.id = host.platform.random.token();
    this.finder = new Finder(host, disk, locator);
    this.version = disk;
  }

  /** Attaches afresh, and so learns the disk's present size. */
  refresh(): void {
    this.#wanted = true;
    if (this.#link.state === 'attached') this.#attach(this.#link.host, this.#link.reign);
    else if (!this.#timer) this.#search();
  }

  readNow(offset: number, into: Buffer): boolean {
    const link = this.#link;
    if (link.state !== 'attached' || link.host !== this.host.id) return false;
    return this.local.readNow(this.disk, this.id, link.session, offset, into);
  }

  submit(
    client: Operation['client'],
    kind: Operation['kind'],
    offset: number,
    length: number,
    data?: Buffer,
  ): Promise<Buffer> {
    if (this.failure) return Promise.reject(this.failure);
    const { clock } = this.host.platform;
    // Reads share a message only to spare the network, since each then waits for the slowest.
    const alone = kind === 'read' && this.#link.state === 'attached' && this.#link.host === this.host.id;
    return new Promise((resolve, reject) => {
      this.#backlog.add({
        kind,
        offset,
        length,
        data,
        client,
        receivedAt: clock.now(),
        seen: this.#seen,
        alone,
        resolve,
        reject,
      });
      // Writes that arrive in one turn of the event loop share an entry.
      if (alone && !this.#sendDue) this.#sendWaiting();
      else this.#sendSoon();
    });
  }

  dropClosed(): void {
    this.#backlog.dropClosed(new CloudfsError('failed', 'The client has gone.'));
  }

  fail(failure: Error): void {
    this.failure ??= failure;
    for (const operation of this.#backlog.operations) operation.reject(failure);
    this.#timer?.cancel();
    if (this.#link.state === 'attached') this.#post(this.#link.host, { type: 'detach', ...this.#about(this.#link) });
    this.#link = { state: 'searching' };
    this.waiters.check();
  }

  receive(from: HostId, answer: GatewayAnswer, payload: Buffer): void {
    const link = this.#link;
    if (this.failure) return;
    if (answer.type === 'located') return this.#located(from, answer);
    if (answer.type === 'refused') return this.#refused(answer);
    if (answer.type === 'attached') {
      if (link.state === 'attaching' && link.nonce === answer.nonce) this.#attached(from, answer);
      return;
    }
    if (link.state !== 'attached' || link.session !== answer.session) return;
    this.#heardAt = this.host.platform.clock.now();
    switch (answer.type) {
      case 'done':
        return this.#done(link.reign, answer, payload);
      case 'ended':
        return this.#search();
      case 'working':
        // Answers come in order, so an earlier request that is neither answered nor pending was lost.
        for (const id of this.#backlog.sent.keys()) {
          if (id < answer.id && !answer.pending.includes(id)) return this.#attach(link.host, link.reign);
        }
        return;
      case 'overtaken':
        this.#overtaken(link.reign, answer);
        return this.#attach(link.host, link.reign);
      case 'failed':
        return this.#failed(link, answer);
    }
  }

  #done({ term }: Reign, { id, end, version }: AnswerOf<'done'>, payload: Buffer): void {
    const request = this.#backlog.settle(id);
    if (!request) return;
    if (end > this.#seen.end) {
      this.#seen = { term, end };
      this.version = version;
    }
    this.#resolve(request, payload, { term, end });
    if (this.#backlog.hasWaiting) this.#sendSoon();
  }

  #resolve({ sequence, operations }: Request, payload: Buffer, { term, end }: Position): void {
    if (sequence !== undefined && sequence > this.#answered.sequence) this.#answered = { sequence, term, end };
    let position = 0;
    for (const operation of operations) {
      const shares = operation.kind === 'read' && operations.length > 1;
      operation.resolve(shares ? payload.subarray(position, (position += operation.length)) : payload);
    }
  }

  #failed(link: Extract<Link, { state: 'attached' }>, { id, failure }: AnswerOf<'failed'>): void {
    const request = this.#backlog.sent.get(id);
    if (!request) return;
    if (failure.code === 'unavailable') {
      this.#pauseMs = STALL_MS;
    } else if (failure.code !== 'no-space' && request.operations.length > 1) {
      // One bad block must not fail the reads or writes that travelled with it.
      for (const operation of request.operations) operation.alone = true;
    } else {
      this.#backlog.settle(id);
      for (const operation of request.operations) operation.reject(new CloudfsError(failure.code, failure.message));
      if (request.sequence === undefined) return this.#sendSoon();
    }
    this.#attach(link.host, link.reign);
  }

  /** Fresh writes are merely concurrent with the other host's, and go again if their clients are still there. */
  #overtaken({ term }: Reign, { id, end, at }: AnswerOf<'overtaken'>): void {
    const now = this.#heardAt;
    const isFresh = (operation: Operation): boolean => now - operation.receivedAt < FRESH_MS;
    const operations = this.#backlog.sent.get(id)?.operations ?? [];
    const delayed = operations.filter((operation) => !isFresh(operation));
    if (operations.length === 1) this.#abort(delayed);
    for (const operation of delayed) operation.alone = true;
    this.#seen = { term, end: Math.max(end, this.#seen.end) };
    for (const operation of this.#backlog.operations)
      if (isFresh(operation)) operation.seen = { ...this.#seen, confirmedAt: at };
    // A client that has hung up gets a moment to be noticed.
    this.#pauseMs = 1;
  }

  #abort(operations: Operation[]): void {
    const reason = new CloudfsError(
      'conflict',
      'A delayed write might land on a newer one, so its connection is closed.',
    );
    for (const { client } of operations) if (!client.closed) client.abort(reason);
  }

  /** Clients that are at work wait, as they do for a majority, until a host has the password. */
  #refused({ failure: { code, message } }: AnswerOf<'refused'>): void {
    this.host.logger.error({ disk: this.disk, reason: message }, 'A disk cannot be opened');
    if (this.attachments === 0) this.fail(new CloudfsError(code, message));
  }

  #located(from: HostId, answer: AnswerOf<'located'>): void {
    if (answer.role === 'removed')
      return this.fail(new CloudfsError('not-found', `Disk ${this.disk} has been removed.`));
    const link = this.#link;
    if (!this.finder.consider(from, answer)) return;
    if (link.state === 'searching' || compareReigns(answer, link.reign) > 0) this.#attach(from, answer);
  }

  #search(): void {
    this.#link = { state: 'searching' };
    this.#heardAt = this.#askedAt = this.host.platform.clock.now();
    if (this.#backlog.isEmpty && !this.#wanted) return;
    this.finder.ask(this.#askedAt);
    this.#watch();
  }

  #attach(host: HostId, reign: Reign): void {
    const { clock, random } = this.host.platform;
    const nonce = random.token();
    const { term, end } = this.#answered;
    this.#link = { state: 'attaching', host, reign, nonce, since: clock.now() };
    const { home } = this.host;
    this.#post(host, { type: 'attach', disk: this.disk, attachment: this.id, nonce, answered: { term, end }, home });
    this.#watch();
  }

  #attached(host: HostId, answer: AnswerOf<'attached'>): void {
    const { session, sequence, term, end } = answer;
    const before = this.finder.reign;
    if (compareReigns(answer, before) < 0) return this.#search();
    const kept =
      (sequence ?? 0) >= this.#answered.sequence || (answer.hasAnswered && answer.generation === before.generation);
    if (!kept) {
      this.host.logger.error(
        { disk: this.disk },
        'Several faults together lost writes that were answered but not flushed',
      );
      return this.fail(
        new CloudfsError('damaged', 'Writes that were answered have been lost. Connect again, and check the disk.'),
      );
    }
    const writes = [...this.#backlog.sent.values()].filter((request) => request.sequence !== undefined);
    const inDoubt = sequence === null && answer.forgottenEnd > this.#knownFrom;
    if (sequence === null) this.#answered.sequence = 0;
    for (const request of writes) {
      if (inDoubt) this.#abort(request.operations);
      else if ((request.sequence ?? 0) <= (sequence ?? 0))
        this.#resolve(this.#backlog.settle(request.id) ?? request, NOTHING, answer);
    }
    if (this.failure) return;
    this.#backlog.recall();
    this.finder.found(answer, answer.hosts);
    this.#link = { state: 'attached', host, reign: this.finder.reign, session };
    this.#sequence = sequence ?? 0;
    this.#knownFrom = answer.durable;
    this.#seen = { term, end };
    this.#heardAt = this.host.platform.clock.now();
    this.#wanted = false;
    this.#attachMs = ATTACH_MS;
    ({ size: this.size, version: this.version } = answer);
    this.attachments++;
    this.waiters.check();
    this.#sendSoon();
  }

  #sendSoon(): void {
    if (this.#sendDue) return;
    this.#sendDue = true;
    const { clock } = this.host.platform;
    const send = (): void => {
      const waitMs = this.#pauseMs;
      this.#pauseMs = 0;
      if (waitMs > 0) return void clock.after(waitMs, send);
      this.#sendDue = false;
      this.#sendWaiting();
    };
    clock.soon(send);
  }

  #sendWaiting(): void {
    const link = this.#link;
    if (this.failure) return;
    if (link.state !== 'attached') return link.state === 'searching' && !this.#timer ? this.#search() : this.#watch();
    const now = this.host.platform.clock.now();
    if (this.#backlog.sent.size === 0) this.#heardAt = now;
    for (let request; (request = this.#backlog.take(now));) this.#send(link, request);
    this.#watch();
  }

  #send(link: Extract<Link, { state: 'attached' }>, request: Request): void {
    const { id, operations } = request;
    const { host, session } = link;
    const { disk, id: attachment } = this;
    const [first] = operations;
    if (!first) return;
    const { kind: type, offset, length } = first;
    if (type === 'flush') return this.#post(host, { type, disk, attachment, session, id });
    if (type === 'extents') return this.#post(host, { type, disk, attachment, session, id, offset, length });
    const ranges: number[] = [];
    const payload: Buffer[] = [];
    for (const operation of operations) {
      ranges.push(operation.offset, operation.length);
      if (operation.data) payload.push(operation.data);
    }
    if (type === 'read') return this.#post(host, { type, disk, attachment, session, id, ranges });
    const sequence = (request.sequence = ++this.#sequence);
    this.#post(host, { type: 'write', disk, attachment, session, id, sequence, ranges, seen: first.seen }, payload);
  }

  #about({ session }: { session: Token }): { disk: DiskId; attachment: Token; session: Token } {
    return { disk: this.disk, attachment: this.id, session };
  }

  #post(host: HostId, request: GatewayRequest, payload?: Buffer[]): void {
    this.host.network.send(host, 'bulk', request, payload);
  }

  /** Keeps a timer running for as long as anything waits. */
  #watch(): void {
    if (this.#timer || this.failure || (this.#backlog.isEmpty && !this.#wanted)) return;
    this.#timer = this.host.platform.clock.after(TICK_MS, () => {
      this.#timer = undefined;
      this.#tick(this.host.platform.clock.now());
      this.#watch();
    });
  }

  #tick(now: number): void {
    const link = this.#link;
    const silentMs = now - this.#heardAt;
    if (link.state === 'attaching' && now - link.since > this.#attachMs) {
      this.#link = { state: 'searching' };
      this.#attachMs = Math.min(2 * this.#attachMs, MAX_ATTACH_MS);
    }
    if (link.state === 'attached') {
      const oldest = this.#backlog.sent.values().next().value;
      if (!oldest || now - oldest.sentAt < STALL_MS / 2) return this.finder.rest();
      this.#post(link.host, { type: 'inquire', ...this.#about(link), id: this.#backlog.nextId() });
      if (silentMs < STALL_MS) return this.finder.rest();
    }
    if (silentMs > QUICK_SEARCH_FOR_MS && now - this.#askedAt < SLOW_SEARCH_MS) return;
    this.#askedAt = now;
    this.finder.ask(now);
  }
}
