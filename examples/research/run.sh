#!/usr/bin/env bash
# Runs three agents, each behind its own sidecar:
#
#   orchestrator.py ──A2A──▶ researcher.ts ──MCP──▶ library.py
#
# It needs parley on the PATH, `pip install -r requirements.txt` and `npm install`.
set -euo pipefail
cd "$(dirname "$0")"
homes=$(mktemp -d)
trap 'kill $(jobs -p); wait; rm -rf "$homes"' EXIT
unset PARLEY_SOCKET

# await TEST FILE waits up to a minute for a file.
await() {
	for _ in $(seq 600); do
		test "$@" && return
		sleep 0.1
	done
	echo "gave up waiting for $2" >&2 && false
}

mkdir -m 700 "$homes"/{orchestrator,researcher,library}
cat >"$homes/researcher/parley.yaml" <<END
upstream: unix://$homes/researcher.sock
routes: [{path: /a2a, protocol: a2a, require_aip: true}]
END
cat >"$homes/library/parley.yaml" <<END
upstream: unix://$homes/library.sock
routes: [{path: /mcp, protocol: mcp}]
END
for name in orchestrator researcher library; do
	parley --home "$homes/$name" run --name $name --listen 127.0.0.1:0 2>"$homes/$name.log" &
	parley --home "$homes/$name" status --wait 30s >/dev/null
done

# pin WHO WHOM FLAG... runs, in one home, the line that `parley id` prints in another.
pin() { $(parley --home "$homes/$2" id) --home "$homes/$1" "${@:3}" >/dev/null; }

# Each caller knows where to call, and which key must answer.
pin orchestrator researcher
pin researcher library
# Both servers honour the orchestrator's tokens. The library has never heard of the researcher.
pin researcher orchestrator --allow 'call,tool:*' --may-delegate
pin library orchestrator --allow 'call,tool:*' --may-delegate

python3 -B library.py "$homes/library.sock" &
parley --home "$homes/researcher" forward library >"$homes/library.url" &
await -s "$homes/library.url"
PARLEY_SOCKET=$homes/researcher/parley.sock node --import tsx researcher.ts "$homes/researcher.sock" "$(cat "$homes/library.url")" &
await -S "$homes/library.sock"
await -S "$homes/researcher.sock"

PARLEY_SOCKET=$homes/orchestrator/parley.sock python3 -B orchestrator.py owls "$homes/record.token"
echo
parley --home "$homes/orchestrator" token show "@$homes/record.token"
