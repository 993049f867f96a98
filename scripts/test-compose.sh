#!/usr/bin/env bash
# Runs the Compose cluster through a kill, a cut and a change of addresses. Needs `make dist`.
# The base image is made from this machine's own files, so nothing is pulled.
set -euo pipefail
cd "$(dirname "$0")/.."
releases=(dist/*/)
release=${releases[-1]}
export COMPOSE_PROJECT_NAME=suprabft-test-$$ SUPRABFT_IMAGE=suprabft-test-$$
# Empty, so that Docker picks free ports.
export CLIENT_PORT='' HTTP_PORT=''
network=${COMPOSE_PROJECT_NAME}_default

compose() {
    if docker compose version >/dev/null 2>&1; then
        docker compose -f deploy/compose.yml "$@"
    else
        docker-compose -f deploy/compose.yml "$@"
    fi
}

clean_up() {
    compose down --volumes >/dev/null 2>&1
    docker rmi "$SUPRABFT_IMAGE" "$SUPRABFT_IMAGE-base" >/dev/null 2>&1
}

# on NODE COMMAND...: the client, inside that node's container and talking to it alone.
on() {
    docker exec "${ids[$1]}" suprabft "${@:2}" --timeout "${timeout:-60s}" \
        --endpoint http://127.0.0.1:7100 --genesis /var/lib/suprabft/genesis.toml
}

address_of() {
    docker inspect -f '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "${ids[$1]}"
}

# status_of PORT PATH CURL_FLAGS...: the HTTP status, through a port that node-0 publishes.
status_of() {
    curl --silent --noproxy '*' --max-time 60 --output /dev/null --write-out '%{http_code}' "${@:3}" \
        "http://$(docker port "${ids[0]}" "$1")$2"
}

fail() {
    compose logs --tail 20
    echo "test compose cluster ... FAILED: $1"
    exit 1
}

trap clean_up EXIT
programs=(/bin/sh /bin/mkdir /bin/chown)
ldd "${programs[@]}" "$release/suprabft" | grep -o '[[:space:]]/[^ ]*' | tr -d ' \t' | sort -u |
    tar -ch -T - "${programs[@]}" 2>/dev/null | docker import - "$SUPRABFT_IMAGE-base"
docker build -q --build-arg "BASE=$SUPRABFT_IMAGE-base" -t "$SUPRABFT_IMAGE" -f "$release/deploy/Dockerfile" "$release"
compose up -d
ids=()
for node in 0 1 2 3; do ids+=("$(compose ps -q "node-$node")"); done

on 0 submit "all up"
[ "$(docker inspect -f '{{.Config.User}}' "${ids[0]}")" = 10001:10001 ] || fail "it runs as root"
[ "$(status_of 7102 /api/find/1)" = 403 ] || fail "the explorer shows transactions"
[ "$(status_of 7102 /metrics --header 'Host: node-0:7102')" = 200 ] || fail "it cannot be scraped"
[ "$(status_of 7100 /v1/status)" = 200 ] || fail "the client port does not answer"
[ "$(status_of 7100 /v1/status --header 'Host: rebound.test')" = 403 ] || fail "any host will do"
docker kill "${ids[3]}"
on 1 submit "one killed"
docker start "${ids[3]}"
on 3 submit "restarted"

before=$(address_of 2)
docker network disconnect "$network" "${ids[2]}"
on 0 submit "one cut off"
docker network disconnect "$network" "${ids[3]}"
if timeout=3s on 0 submit "two cut off"; then fail "it committed without a quorum"; fi
# Docker gives out the lowest free address, so the two swap theirs if the higher returns first.
order=(3 2)
docker network connect --alias node-3 "$network" "${ids[3]}"
if [ "$(address_of 3)" != "$before" ]; then
    docker network disconnect "$network" "${ids[3]}"
    order=(2 3)
    docker network connect --alias node-2 "$network" "${ids[2]}"
fi
docker network connect --alias "node-${order[1]}" "$network" "${ids[order[1]]}"
[ "$(address_of 2)" != "$before" ] || fail "the addresses did not change"

height=$(on 2 submit healed --json | sed 's/.*"height":\([0-9]*\).*/\1/')
chain=$(on 0 watch --to "$height")
grep -q "one cut off" <<<"$chain" || fail "a transaction is missing"
for node in 1 2 3; do
    [ "$(on "$node" watch --to "$height")" = "$chain" ] || fail "node-$node has another chain"
done
for _ in $(seq 60); do
    [ "$(docker inspect -f '{{.State.Health.Status}}' "${ids[@]}" | sort -u)" = healthy ] && break
    sleep 1
done
[ "$(docker inspect -f '{{.State.Health.Status}}' "${ids[@]}" | sort -u)" = healthy ] || fail "a health check fails"
echo "test compose cluster ... ok"
