import { hostsOf, type Point } from '../api/disk.ts';
import { CloudfsError } from '../api/errors.ts';
import { FORMAT, type NodeFormat } from '../api/format.ts';
import type { DiskId, HostId, VersionId } from '../api/ids.ts';
import type { NodeProcedures } from '../api/node-procedures.ts';
import type { Handlers } from '../api/procedures.ts';
import type { Timeline } from '../api/timeline.ts';
import type { BlockDevice } from '../gateway/device.ts';
import type { FileSystem } from '../services/files/file-system.ts';
import { FileService, isFileMessage } from '../services/files/service.ts';
import type { Locator } from '../gateway/client/finder.ts';
import { Gateway } from '../gateway/client/gateway.ts';
import { GatewayServer } from '../gateway/primary/server.ts';
import { ViewDevice } from '../gateway/client/view-device.ts';
import type { Network } from '../platform/peer/network.ts';
import type { Platform } from '../platform/platform.ts';
import { dispatch } from '../replica/dispatch.ts';
import { Host, type HostOptions, type Policy } from '../replica/host.ts';
import { HostChecks } from '../replica/host-checks.ts';
import { replicaProcedures } from '../replica/procedures.ts';
import { Replicas } from '../replica/replicas.ts';
import { prove } from '../services/restore/proof.ts';
import { restoreReplica } from '../services/restore/restoration.ts';
import { type Message, Router } from './router.ts';
import { type Role, type StreamRequest, Streams } from '../services/stream/streams.ts';
import { tierPort, tierProcedures } from '../services/tier/procedures.ts';
import { Tiering } from '../services/tier/tiering.ts';

export type { Policy, StreamRequest };

export interface NodeOptions extends HostOptions {
  network: Network;
  /** Told of hosts that the node may need to reach soon, so that their addresses are fetched in good time. */
  onMembers: (hosts: HostId[]) => void;
  /** Asked when none of the hosts that a gateway knows of has the disk's primary. */
  locate: Locator;
}

/** A node without its sockets: replicas, gateway and streams, on a real platform or a simulated one. */
export class StorageNode {
  readonly procedures: Omit<Handlers<NodeProcedures>, 'release'>;
  readonly replicas: Replicas;
  readonly host: Host;
  readonly #gateway: Gateway;
  readonly #server: GatewayServer;
  readonly #files: FileService;
  readonly #streams: Streams;
  readonly #tiering: Tiering;
  #hostChecks: HostChecks | undefined;

  private constructor(
    platform: Platform,
    private readonly options: NodeOptions,
    router: Router,
  ) {
    const host = (this.host = new Host(platform, router, options));
    this.replicas = new Replicas(host, `${options.directory}/disks`, tierPort);
    this.#server = new GatewayServer(host, this.replicas);
    this.#files = new FileService(host, this.replicas, options.locate);
    this.#gateway = new Gateway(host, options.locate, this.#server);
    this.#streams = new Streams(host, this.replicas);
    this.#tiering = new Tiering(host, this.replicas);
    const { files } = host.platform;
    const format = (): NodeFormat => ({ reads: FORMAT, writes: platform.format.version });
    this.procedures = {
      ...replicaProcedures(host, this.replicas),
      ...tierProcedures(host, this.replicas),
      status: () => ({
        host: host.id,
        freeBytes: Math.floor(files.freeBytes()),
        full: files.room() === 'full',
        spareBytes: Math.floor(files.spareBytes()),
        trouble: host.drive.trouble,
        attached: [...this.#gateway.attached, ...this.#files.mounted],
        clockMs: platform.clock.wallMs(),
        format: format(),
      }),
      raiseFormat: async ({ to }) => {
        if (to !== FORMAT)
          throw new CloudfsError('invalid', `This node can only change to format ${FORMAT}, not ${to}.`);
        await platform.format.raise();
        return format();
      },
      intake: ({ disk, as, parent }) => this.#streams.prepare(disk, as, parent),
      restore: (input) => restoreReplica(host, this.replicas, input),
      restoreWith: (input) => restoreReplica(host, this.replicas, input),
      verify: (input) => prove(host, this.replicas, input),
    };
    const told = new WeakSet<object>();
    this.replicas.watch((replica) => {
      const members = replica.volume?.state.members;
      if (!members || told.has(members)) return;
      told.add(members);
      options.onMembers(hostsOf(members));
      host.runs.tell(replica.partners);
    });
  }

  static async open(platform: Platform, options: NodeOptions): Promise<StorageNode> {
    const router = new Router(options.host, options.network, options.logger);
    const node = new StorageNode(platform, options, router);
    try {
      await node.replicas.load();
    } catch (error) {
      node.#tiering.close();
      await node.replicas.close();
      node.host.drive.stop();
      throw error;
    }
    const { host, replicas } = node;
    await host.runs.start(() => Promise.all(replicas.all().map((replica) => replica.markRestored())));
    host.drive.start();
    node.#hostChecks = new HostChecks(host, replicas);
    router.listen((from, message, payload) => node.#receive(from, message, payload));
    for (const { partners } of replicas.all()) host.runs.tell(partners);
    return node;
  }

  /** One for each local replica that has a log. */
  heads(): { disk: DiskId; version: VersionId }[] {
    return this.replicas
      .all()
      .flatMap(({ disk, volume, condition }) =>
        volume && condition !== 'tentative' ? [{ disk, version: volume.state.version }] : [],
      );
  }

  stream(request: StreamRequest): Promise<AsyncIterable<Buffer>> {
    return this.#streams.send(request);
  }

  ingest(source: AsyncIterable<Buffer>, as: Role): Promise<{ disk: DiskId; version: VersionId }> {
    return this.#streams.receive(source, as);
  }

  /** Opens a disk through the gateway. `hosts` is a hint of its members. Rejects with `unavailable` after 30 s. */
  attach(disk: DiskId, hosts: HostId[]): Promise<BlockDevice> {
    this.options.onMembers(hosts);
    return this.#gateway.open(disk, hosts);
  }

  /** Opens one version read-only, from whichever of `hosts` has it. This one may be among them. */
  view(disk: DiskId, point: Point, hosts: HostId[]): Promise<BlockDevice> {
    this.options.onMembers(hosts);
    return ViewDevice.open(this.host, disk, point, hosts);
  }

  /** Opens a file volume, or with a `point` that version of it, as `attach` and `view` open a disk. */
  mount(disk: DiskId, hosts: HostId[], point: Point | null, known?: Timeline): Promise<FileSystem> {
    this.options.onMembers(hosts);
    return point ? this.#files.view(disk, point, hosts) : this.#files.mount(disk, hosts, known);
  }

  /** Hands primaries over, syncs and closes. */
  async close(): Promise<void> {
    this.#hostChecks?.stop();
    this.#tiering.close();
    this.#gateway.close();
    this.#files.close();
    this.#server.close();
    await Promise.allSettled(this.replicas.all().map(async ({ consensus }) => consensus?.primary?.retire()));
    await this.replicas.close();
    await this.host.runs.stop();
    this.host.drive.stop();
    await this.host.platform.close();
  }

  #receive(from: HostId, message: Message, payload: Buffer): void {
    if (message.type === 'attached' || message.type === 'files-attached') this.options.onMembers(message.hosts);
    if (isFileMessage(message)) return this.#files.receive(from, message, payload);
    switch (message.type) {
      case 'answer':
        return this.host.calls.receive(message, payload);
      case 'runs':
        return this.host.runs.receive(from, message);
      case 'raft':
      case 'absent':
      case 'announce':
      case 'suspects':
      case 'removed':
      case 'superseded':
      case 'unlock':
      case 'fetch':
        return dispatch(this.host, this.replicas, from, message, payload);
      case 'located':
      case 'attached':
      case 'refused':
      case 'done':
      case 'failed':
      case 'overtaken':
      case 'working':
      case 'ended':
        if (message.type === 'located') this.#files.located(from, message);
        return this.#gateway.receive(from, message, payload);
      default:
        return this.#server.receive(from, message, payload);
    }
  }
}
