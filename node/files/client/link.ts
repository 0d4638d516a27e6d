import { CloudfsError } from '../../api/errors.ts';
import type { DiskId, HostId, LogAddress, Token } from '../../api/ids.ts';
import { Finder, type Locator } from '../../gateway/finder.ts';
import { type AnswerOf as GatewayAnswerOf, compareReigns, type Reign } from '../../gateway/messages.ts';
import type { Timer } from '../../platform/platform.ts';
import { Waiters } from '../../platform/waiters.ts';
import type { Host } from '../../replica/host.ts';
import { FileError, toFileError } from '../errors.ts';
import type { AnswerOf, FileAnswer, FileRequest } from '../messages.ts';
import { type HeldLock, holdOpenedBy, isChange, type Operation, results } from '../operations.ts';
import { type Answer, type Backend, type Client, lostLocks } from './backend.ts';
import { Backlog, type Call } from './backlog.ts';
import { OwnClaims } from './claims.ts';

const TICK_MS = 50;
/** A call this old is asked after; a primary that is silent for this long is looked past. */
const STALL_MS = 250;
/** An attach queues behind bulk data, so the patience for it doubles each time that it runs out. */
const ATTACH_MS = 500;
const MAX_ATTACH_MS = 16_000;
const QUICK_SEARCH_FOR_MS = 3000;
const RENEW_MS = 2000;

type State =
  | { is: 'searching' }
  | { is: 'attaching'; host: HostId; reign: Reign; since: number }
  | { is: 'attached'; host: HostId; reign: Reign; session: Token; sequence: number; verifier: string };

/** Unsynced changes are lost only with a term, so the term serves as the verifier. */
function verifierOf({ generation, term }: Reign): string {
  return generation.toString(16).padStart(4, '0') + term.toString(16).padStart(12, '0');
}

function unlockOf({ operation }: Call): HeldLock | undefined {
  return operation.kind === 'lock' && !operation.isTest && operation.lock.type === 'unlock'
    ? operation.lock
    : undefined;
}

/**
 * One host's dealings with one file volume's primary, for all of its clients. It finds the primary, and after any
 * mishap attaches again and sends the unanswered calls once more. The primary knows which of them it has made.
 */
export class Link implements Backend {
  readonly readOnly = false;
  readonly id: Token;
  readonly finder: Finder;
  readonly claims = new OwnClaims();
  readonly clients = new Set<Client>();
  /** Checked whenever it attaches or fails. */
  readonly waiters = new Waiters();
  failure: CloudfsError | undefined;
  hasAttached = false;
  readonly #backlog = new Backlog();
  readonly #self: Client = { number: 0, changedEnd: 0, hasLostChanges: false };
  #state: State = { is: 'searching' };
  #calls = 0;
  #attempts = 0;
  #answered = { term: 0, end: 0 };
  #seenEnd: LogAddress = 0;
  #durable: LogAddress = 0;
  #heardAt = 0;
  #askedAt = -Infinity;
  #attachMs = ATTACH_MS;
  #timer: Timer | undefined;
  #renewal: Timer | undefined;

  constructor(
    private readonly host: Host,
    readonly disk: DiskId,
    locator: Locator,
    private readonly onEmpty: () => void,
  ) {
    this.id = host.platform.random.token();
    this.finder = new Finder(host, disk, locator);
  }

  join(client: Client, hosts: HostId[]): void {
    this.clients.add(client);
    this.finder.learn(hosts);
    if (!this.hasAttached) this.#sendWaiting();
  }

  call(client: Client, operation: Operation, data?: Buffer, hold?: number): Promise<Answer> {
    if (this.failure) return Promise.reject(toFileError(this.failure));
    return new Promise((resolve, reject) => {
      const id = ++this.#calls;
      this.#backlog.add({
        id,
        client,
        operation,
        data,
        hold,
        sentAfter: null,
        sequence: 0,
        sentAt: 0,
        resolve,
        reject,
      });
      this.#sendWaiting();
    });
  }

  leave(client: Client, hadClaims: boolean): void {
    this.clients.delete(client);
    const hadSent = this.#backlog.fail((call) => call.client === client, new FileError('EBADF'));
    const state = this.#state;
    if (this.clients.size === 0) this.onEmpty();
    // A new session stops the client's calls, and replaces the host's claims.
    else if ((hadSent || hadClaims) && state.is !== 'searching') this.#attach(state.host, state.reign);
  }

  fail(failure: CloudfsError): void {
    this.failure ??= failure;
    this.#backlog.fail(() => true, toFileError(failure));
    this.#timer?.cancel();
    this.#renewal?.cancel();
    const state = this.#state;
    if (state.is !== 'searching') this.#post(state.host, { type: 'files-detach', disk: this.disk, link: this.id });
    this.#state = { is: 'searching' };
    this.waiters.check();
  }

  located(from: HostId, answer: GatewayAnswerOf<'located'>): void {
    if (this.failure) return;
    if (answer.role === 'removed') return this.fail(new CloudfsError('not-found', 'The volume has been removed.'));
    const state = this.#state;
    if (!this.finder.consider(from, answer)) return;
    if (state.is === 'searching' || compareReigns(answer, state.reign) > 0) this.#attach(from, answer);
  }

  receive(from: HostId, answer: FileAnswer, data: Buffer): void {
    const state = this.#state;
    if (answer.type === 'files-refused') {
      // Those who have it mounted wait, since the cause may pass.
      if (!this.hasAttached) this.fail(new CloudfsError('failed', answer.message));
      return;
    }
    if (answer.type === 'files-attached') {
      if (state.is === 'attaching' && answer.attempt === this.#attempts) this.#attached(from, answer);
      return;
    }
    if (state.is !== 'attached' || state.session !== answer.session) return;
    this.#heardAt = this.host.platform.clock.now();
    switch (answer.type) {
      case 'files-done':
        this.#done(state, answer, data);
        return this.#sendWaiting();
      case 'files-failed':
        this.#backlog.settle(answer.id)?.reject(new FileError(answer.code, answer.message));
        return this.#sendWaiting();
      case 'files-ended':
        return this.#search();
      case 'files-working':
        // Answers come in order, so an earlier call that is neither answered nor pending had its answer lost.
        for (const { id, sequence } of this.#backlog.sent.values()) {
          if (sequence < answer.sequence && !answer.pending.includes(id)) return this.#attach(state.host, state.reign);
        }
    }
  }

  #done({ reign, verifier }: Extract<State, { is: 'attached' }>, answer: AnswerOf<'files-done'>, data: Buffer): void {
    const { id, end, durable, result } = answer;
    const call = this.#backlog.settle(id);
    this.#seenEnd = Math.max(this.#seenEnd, end);
    this.#durable = Math.max(this.#durable, durable);
    if (!call) return;
    const { operation, client } = call;
    if (isChange(operation) && (operation.kind !== 'open' || operation.opening.mode.truncate)) {
      client.changedEnd = Math.max(client.changedEnd, end);
      if (end > this.#answered.end) this.#answered = { term: reign.term, end };
    }
    // The next attach may leave before the caller hears of this.
    this.#claim(call, result);
    call.resolve({ result, data, verifier });
  }

  #claim({ id, operation }: Call, result: unknown): void {
    const { claims } = this;
    const hold = holdOpenedBy(operation);
    if (hold !== undefined) {
      const file = results.files.safeParse(result).data?.[0];
      if (file) claims.opened(hold, file.id);
      return this.#renewLater();
    }
    if (operation.kind !== 'lock' || operation.isTest || operation.lock.type === 'unlock') return;
    if (result !== null || !claims.has(operation.hold)) return;
    claims.locks.set(operation.lock);
    // An unlock leaves the claims when it is called, but the primary takes the later ones after this lock.
    for (const later of this.#backlog.calls) {
      const unlock = later.id > id && unlockOf(later);
      if (unlock) claims.locks.set(unlock);
    }
  }

  #search(): void {
    this.#state = { is: 'searching' };
    this.#heardAt = this.#askedAt = this.host.platform.clock.now();
    if (!this.#isBusy() && !this.claims.hasOpened) return;
    this.finder.ask(this.#askedAt);
    this.#watch();
  }

  #attach(host: HostId, reign: Reign): void {
    this.#state = { is: 'attaching', host, reign, since: this.host.platform.clock.now() };
    const sent = this.#backlog.calls.filter(({ sentAfter }) => sentAfter !== null);
    this.#post(host, {
      type: 'files-attach',
      disk: this.disk,
      link: this.id,
      attempt: ++this.#attempts,
      answered: this.#answered,
      claims: this.claims.toMessage(sent.flatMap(({ operation }) => holdOpenedBy(operation) ?? [])),
    });
    this.#watch();
  }

  #attached(host: HostId, answer: AnswerOf<'files-attached'>): void {
    const { session, end } = answer;
    const before = this.finder.reign;
    if (compareReigns(answer, before) < 0) return this.#search();
    // `force` may lose even what was durable.
    if (answer.generation !== before.generation) this.#noteLoss(0);
    else if (!answer.hasAnswered) this.#noteLoss(this.#durable);
    if (!answer.keptLocks) {
      this.claims.loseLocks();
      this.#backlog.fail(({ hold }) => hold !== undefined && this.claims.isSpoiled(hold), lostLocks());
    }
    this.finder.found(answer, answer.hosts);
    const { reign } = this.finder;
    const verifier = verifierOf(reign);
    // The claims have done the work of these. Sent again, one would also drop a lock that its owner has taken since.
    for (const call of this.#backlog.sent.values()) {
      if (unlockOf(call)) this.#backlog.settle(call.id)?.resolve({ result: null, data: Buffer.alloc(0), verifier });
    }
    this.#backlog.recall(end);
    this.#state = { is: 'attached', host, reign, session, sequence: 0, verifier };
    this.#seenEnd = end;
    this.#heardAt = this.host.platform.clock.now();
    this.#attachMs = ATTACH_MS;
    this.hasAttached = true;
    this.waiters.check();
    this.#sendWaiting();
  }

  /** The changes that were answered beyond `kept` may be gone. */
  #noteLoss(kept: LogAddress): void {
    if (this.#answered.end > kept) {
      this.host.logger.error(
        { disk: this.disk },
        'Several faults together lost changes that were answered, but not synced',
      );
    }
    for (const client of this.clients) client.hasLostChanges ||= client.changedEnd > kept;
    this.#answered = { term: 0, end: 0 };
    this.#durable = kept;
  }

  #sendWaiting(): void {
    const state = this.#state;
    if (state.is === 'attached') {
      const now = this.host.platform.clock.now();
      if (this.#backlog.sent.size === 0) this.#heardAt = now;
      for (let call; (call = this.#backlog.take());) this.#send(state, call, now);
    } else if (state.is === 'searching' && !this.#timer) this.#search();
    this.#watch();
  }

  #send(state: Extract<State, { is: 'attached' }>, call: Call, now: number): void {
    const { id, operation, data, sentAfter } = call;
    const { disk, id: link } = this;
    const { host, session } = state;
    const sequence = (call.sequence = ++state.sequence);
    call.sentAt = now;
    call.sentAfter ??= this.#seenEnd;
    this.#post(host, { type: 'files-call', disk, link, session, sequence, id, operation, sentAfter }, data);
  }

  #post(host: HostId, request: FileRequest, data?: Buffer): void {
    this.host.network.send(host, 'bulk', request, data && [data]);
  }

  /** This also finds a new primary, which waits to hear what the host holds. */
  #renewLater(): void {
    this.#renewal ??= this.host.platform.clock.after(RENEW_MS, () => {
      this.#renewal = undefined;
      this.call(this.#self, { kind: 'renew' }).then(
        () => this.#renewLater(),
        () => undefined,
      );
    });
  }

  #isBusy(): boolean {
    return !this.#backlog.isEmpty || !this.hasAttached || this.#state.is === 'attaching';
  }

  /** Keeps a timer running for as long as anything waits. */
  #watch(): void {
    if (this.#timer || this.failure || !this.#isBusy()) return;
    this.#timer = this.host.platform.clock.after(TICK_MS, () => {
      this.#timer = undefined;
      this.#tick(this.host.platform.clock.now());
      this.#watch();
    });
  }

  #tick(now: number): void {
    const state = this.#state;
    const silentMs = now - this.#heardAt;
    if (state.is === 'attaching' && now - state.since > this.#attachMs) {
      this.#state = { is: 'searching' };
      this.#attachMs = Math.min(2 * this.#attachMs, MAX_ATTACH_MS);
    }
    if (state.is === 'attached') {
      const oldest = this.#backlog.sent.values().next().value;
      if (!oldest || now - oldest.sentAt < STALL_MS / 2) return this.finder.rest();
      const { host, session } = state;
      this.#post(host, { type: 'files-inquire', disk: this.disk, link: this.id, session, sequence: ++state.sequence });
      if (silentMs < STALL_MS) return this.finder.rest();
    }
    if (silentMs > QUICK_SEARCH_FOR_MS && now - this.#askedAt < STALL_MS) return;
    this.#askedAt = now;
    this.finder.ask(now);
  }
}
