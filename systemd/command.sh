#!/bin/sh
# Installed as ecomobifog-NODE: `ecomobifog` as this node's service would run it, with the same user,
# credentials, profiles and rights. The testbed file and --node are filled in.
# shellcheck disable=SC1091
set -eu
[ "$(id -u)" = 0 ] || exec sudo "$0" "$@"
name=${0##*/}
home=/opt/ecomobifog/${name#ecomobifog-}
. "$home/node.env"
. "$home/common.sh"
state=/var/lib/ecomobifog/$INSTANCE

run_as_service() {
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
}

as_node run_as_service "$@"
