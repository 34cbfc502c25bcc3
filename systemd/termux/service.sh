#!/bin/sh
# service.sh run SERVICE             runit's `run`
# service.sh finish SERVICE STATUS   runit's `finish`
# service.sh command WORD...         ecomobifog-NODE: `ecomobifog`, with the testbed file and --node filled in
set -eu
home=$(dirname "$0")
# shellcheck disable=SC1091
. "$home/node.env"
export ECOMOBIFOG_STATE="$HOME/.local/state/ecomobifog/$INSTANCE" PYTHONUNBUFFERED=1
program=$home/venv/bin/ecomobifog
verb=$1
shift

become() { exec "$program" "$@"; }

case $verb in
command)
    # shellcheck disable=SC1091
    . "$home/common.sh"
    as_node become "$@"
    ;;
finish)
    case $2 in 0 | 143) rm -f supervise/starts ;; esac
    # A source that ends, ends the stream, as under systemd.
    if [ "$1" = stream ] && [ "$2" = 0 ]; then printf d >supervise/control; fi
    [ "$1" = broker ] || exec "$program" restore
    ;;
run)
    exec 2>&1
    # Or Android suspends the CPU soon after the screen goes dark.
    termux-wake-lock || true
    KEEP=1GB FLAGS=
    # shellcheck disable=SC1091
    [ ! -f conf ] || . ./conf
    sh "$home/back-off.sh" wait supervise
    cd "$ECOMOBIFOG_STATE"
    # shellcheck disable=SC2086
    case $1 in
    broker) cd "$home/broker" && exec mosquitto -c mosquitto.conf ;;
    agent) exec "$program" agent "$home/testbed.toml" "--node=$NODE" --no-broker ;;
    stream) exec "$program" run "$home/testbed.toml" "--node=$NODE" --out="$PWD/stream" --keep="$KEEP" $FLAGS ;;
    esac
    ;;
esac
