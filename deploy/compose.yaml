# Three hosts on one machine, to try CloudFS out. A test checks this file with `docker-compose config`; none starts it.
#
#   export CLOUDFS_KEY=$(head -c 24 /dev/urandom | base64)      # keep it: the data opens with no other
#   docker compose -f deploy/compose.yaml up --build --detach
#   docker compose -f deploy/compose.yaml exec host1 cloudfs newdisk --name vm1
#   nbdinfo nbd://127.0.0.1:10809/vm1
x-host: &host
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    CLOUDFS_KEY: ${CLOUDFS_KEY:?set it to 16 or more random characters}
    CLOUDFS_CLUSTER_JOIN: host1,host2,host3
    CLOUDFS_CLUSTER_MDNS: 'false'
    # Clients of the published ports come from the network's gateway.
    CLOUDFS_NBD_ALLOW: 172.28.90.0/24
  restart: unless-stopped
  init: true
  # Each of the two processes may take 10 s to close.
  stop_grace_period: 30s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  ulimits:
    nofile: 65536

services:
  host1:
    <<: *host
    volumes: ['host1:/var/lib/cloudfs']
    ports: ['127.0.0.1:8090:8090', '127.0.0.1:8091:8091', '127.0.0.1:10809:10809']
  host2:
    <<: *host
    volumes: ['host2:/var/lib/cloudfs']
    ports: ['127.0.0.1:8092:8090', '127.0.0.1:8093:8091', '127.0.0.1:10810:10809']
  host3:
    <<: *host
    volumes: ['host3:/var/lib/cloudfs']
    ports: ['127.0.0.1:8094:8090', '127.0.0.1:8095:8091', '127.0.0.1:10811:10809']

networks:
  default:
    ipam:
      config:
        - subnet: 172.28.90.0/24

volumes:
  host1:
  host2:
  host3:
