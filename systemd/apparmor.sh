#!/bin/sh
# apparmor.sh INSTANCE   suit that node's broker to the host's AppArmor profile for Mosquitto, if it has one
#
# Ubuntu's profile lets Mosquitto read only a few folders of /etc/mosquitto, so the broker's files move below
# conf.d, where the host's own broker does not look. Ubuntu's kernels may also deny a sandboxed unit's notice
# to systemd, as a "disconnected path", so the unit does not wait for one.
set -eu
own=/opt/ecomobifog/$1/broker
allowed=/etc/mosquitto/conf.d/ecomobifog-$1
drop_in=/etc/systemd/system/ecomobifog-broker@$1.service.d/apparmor.conf

[ ! -L "$own" ] || exit 0
rm -rf "$allowed" "$drop_in"
if [ -d "$own" ] && [ -f /etc/apparmor.d/mosquitto ]; then
    mkdir -p "${allowed%/*}" "${drop_in%/*}"
    mv "$own" "$allowed"
    ln -s "$allowed" "$own"
    printf '[Service]\nType=exec\n' >"$drop_in"
fi
