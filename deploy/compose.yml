# Four validators on one host, for trying things out: one operator holds all the keys.
# Only node-0 is published, and only on the host's loopback. Its client port has no tokens, so
# attach nothing to this network that you do not trust.
# The explorer shows no transactions unless you start this with PUBLIC_EXPLORER=true.
x-node: &node
  image: ${SUPRABFT_IMAGE:-suprabft}
  depends_on:
    setup:
      condition: service_completed_successfully
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: &environment
    SUPRABFT_HTTP_LISTEN: 0.0.0.0:7102
    SUPRABFT_ALLOWED_HOSTS: node-0,node-1,node-2,node-3

services:
  setup:
    image: ${SUPRABFT_IMAGE:-suprabft}
    user: "0:0"
    entrypoint: [/bin/sh, /compose-setup.sh]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - ./compose-setup.sh:/compose-setup.sh:ro
      - node-0:/homes/node-0
      - node-1:/homes/node-1
      - node-2:/homes/node-2
      - node-3:/homes/node-3
  node-0:
    <<: *node
    environment:
      <<: *environment
      SUPRABFT_CLIENT_LISTEN: 0.0.0.0:7100
      SUPRABFT_ALLOW_INSECURE_CLIENTS: "true"
      SUPRABFT_PUBLIC_EXPLORER: ${PUBLIC_EXPLORER:-false}
    volumes: ["node-0:/var/lib/suprabft"]
    ports: ["127.0.0.1:${CLIENT_PORT-7100}:7100", "127.0.0.1:${HTTP_PORT-7102}:7102"]
  node-1:
    <<: *node
    volumes: ["node-1:/var/lib/suprabft"]
  node-2:
    <<: *node
    volumes: ["node-2:/var/lib/suprabft"]
  node-3:
    <<: *node
    volumes: ["node-3:/var/lib/suprabft"]

volumes:
  node-0:
  node-1:
  node-2:
  node-3:
