/** What `init` writes: every setting, at its default or commented out. */
export const TEMPLATE = `# CloudFS configuration. Use it with: cloudfs up -c FILE
# Flags come first, then variables such as CLOUDFS_HISTORY_KEEP, then this file.
# \${VAR} in a string is replaced by that variable. A relative path starts at this file.

[host]
# Where this host keeps its replicas. It must be new or empty at the first start.
data = "cloudfs-data"
# For a cluster of several machines, an address that the others can reach.
listen = "127.0.0.1"
# The node's port. The replicator takes the next one.
port = 8090
# The replicas of a disk are spread over zones.
# zone = "rack1"
# The ID for a new data directory. It is random unless given.
# id = "0123456789abcdef0123456789abcdef01234567"

[cluster]
# Any hosts of the cluster, as ADDR or ADDR:PORT.
join = []
# All hosts share a key of 16 or more characters. Without one, a first host makes it and stores it in its data directory.
# key_file = "cluster.key"
# key = "\${MY_CLUSTER_KEY}"
# Find hosts on the LAN that have the same key. Always off on a loopback address.
mdns = true

[peer]
# "auto" encrypts except between loopback addresses; or "always" or "never".
encryption = "auto"

[access]
# With false, programs on this machine need credentials or an allow list, as those on other machines do.
trust_loopback = true

[tls]
# This host's certificate and its key, in PEM, for HTTPS and for NBD.
# cert_file = "server-cert.pem"
# key_file = "server-key.pem"

[nbd]
port = 10809
# Also listen on a Unix socket.
# socket = "/run/cloudfs/nbd.sock"
# Clients to serve besides loopback, such as "10.0.0.0/24". They can read and write every disk.
allow = []
# So can clients with one of these pre-shared keys, from any address. Each line is NAME:HEX, as for qemu.
# psk_file = "keys.psk"
# And clients with a certificate from this authority.
# client_ca_file = "ca-cert.pem"
# Stay awake for a client that sends one request after another. It gains half again in speed, and costs up to a core.
poll = true

[files]
# The file volume for a mount that names none: HOST:/ over NFS, or 9P without an aname.
# default_volume = "shared"

[nfs]
# File volumes are served over NFSv3 once this is set.
# port = 2049
# Clients to serve besides loopback. They can act as any user, root included, in every file volume.
allow = []
# As for NBD.
poll = true

[ninep]
# File volumes are served over 9P2000.L once either is set.
# port = 5564
# socket = "/run/cloudfs/9p.sock"
# As for NFS.
allow = []
# As for NBD.
poll = true

[repair]
# How long a host is away before its replicas are rebuilt elsewhere.
after = "5m"
# Each bandwidth is in bytes a second for the whole host, or "unlimited".
bandwidth = "100M"

[history]
# Versions without a snapshot are kept, for each disk, within both limits.
keep = "1h"
max_size = "4G"

[gc]
bandwidth = "64M"

[scrub]
# Every replica is verified in the background this often.
interval = "7d"
bandwidth = "8M"

[store]
# Where tiered disks are kept: s3://BUCKET/PREFIX, azure://CONTAINER/PREFIX, rados://POOL/PREFIX or file:///PATH.
# url = "s3://my-bucket/cloudfs"
# The same on every host. Without it neither the store nor an encrypted disk can be read, so keep a copy elsewhere.
# password = "\${MY_STORE_PASSWORD}"
# For an S3-compatible store. Credentials come from the usual AWS variables and files.
# endpoint = "https://s3.example.com"
# The S3 bucket's region. Without it, the AWS variables and files give one, and the store's answer corrects that.
# region = "eu-west-1"
# For all of this host's uploads to the store.
bandwidth = "unlimited"
# How far the store may trail a tiered disk. Writes slow down to what the store takes, so that this holds.
max_lag = "10s"

[cache]
# Local room for tiered and cloned data.
disk_size = "10G"
memory_size = "256M"
# Memory for the block maps of all disks. Without it, 1/32 of the host's or its cgroup's, from 64M to 4G.
# map_size = "1G"

[log]
# trace, debug, info, warn, error, fatal or silent.
level = "info"`;
