#!/bin/sh
# Installed as ecomobifog-NODE: `ecomobifog` as this node's service would run it, with the same user,
# credentials, profiles and rights. The testbed file and --node are filled in.
set -eu
[ "$(id -u)" = 0 ] || exec sudo "$0" "$@"
name=${0##*/}
home=/opt/ecomobifog/${name#ecomobifog-}
# shellcheck disable=SC1091
. "$home/node.env"
state=/var/lib/ecomobifog/$INSTANCE

case ${1:-} in
run | doctor | meter | calibrate | status)
    verb=$1
    shift
    set -- "$verb" "$home/testbed.toml" "--node=$NODE" "$@"
    ;;
esac
# systemd would expand a $ in an argument.
for word in "$@"; do
    shift
    set -- "$@" "$(printf %s "$word" | sed 's/\$/$$/g')"
done
capabilities=
[ "$SERVICES" != stream ] || capabilities=CAP_NET_ADMIN

sh "$home/access.sh" grant ecomobifog "$GRANTS"
unit=ecomobifog-command-$$
# The command is systemd's child, not ours, so a signal must be passed on.
trap 'systemctl stop "$unit" 2>/dev/null' HUP INT TERM
exec 3<&0
systemd-run --quiet --wait --collect --pty --pipe --unit="$unit" --uid=ecomobifog \
    --working-directory="$state" --setenv=ECOMOBIFOG_STATE="$state" --setenv=HOME="$state" \
    -p AmbientCapabilities="$capabilities" -p CapabilityBoundingSet="$capabilities" -p NoNewPrivileges=yes \
    -p Delegate=cpu -p KillMode=mixed -p UMask=0027 -p LimitCORE=0 \
    -p ExecStopPost="-/bin/sh -c '$home/venv/bin/ecomobifog restore >/dev/null'" \
    -- "$home/venv/bin/ecomobifog" "$@" <&3 &
wait $!
