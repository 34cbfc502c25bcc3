#!/bin/sh
# sh install.sh             install or upgrade this bundle's node; a second run changes nothing
# sh install.sh uninstall   remove it, but keep its profiles and results
# sh install.sh purge       remove those too
#
# Python and Mosquitto come from apt where they are missing. The Python dependencies come from pip's
# index, or with no network from the bundle's wheels/ if it has that folder.
# shellcheck disable=SC1091
set -eu
bundle=$(cd "$(dirname "$0")" && pwd)
. "$bundle/node.env"
. "$bundle/common.sh"
home=/opt/ecomobifog/$INSTANCE
state=/var/lib/ecomobifog/$INSTANCE
command=/usr/local/bin/ecomobifog-$INSTANCE
units=/etc/systemd/system

unit() { say "ecomobifog-$1@$INSTANCE.service"; }

find_python() {
    for name in python3 python3.14 python3.13 python3.12 python3.11; do
        if "$name" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            command -v "$name"
            return
        fi
    done
    return 1
}

apt_install() {
    command -v apt-get >/dev/null || die "this host needs $* or the like; install that, and run this again"
    say "Installing $* with apt."
    apt-get update -qq 2>/dev/null || true
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null ||
        die "apt could not install $*; install that, and run this again"
}

install_packages() {
    set --
    find_python >/dev/null || set -- python3-venv
    if has_service broker && ! command -v mosquitto >/dev/null; then set -- "$@" mosquitto; fi
    [ $# -eq 0 ] || apt_install "$@"
    # Debian starts a broker of its own with the package, which nobody asked for.
    case $* in *mosquitto) systemctl disable --quiet --now mosquitto.service 2>/dev/null || true ;; esac
}

# The NumPy of piwheels, which 32-bit Raspberry Pi OS uses, does not bring its own.
install_openblas() {
    case $("$home/venv/bin/python" -c 'import numpy' 2>&1) in *libopenblas.so*) apt_install libopenblas0 ;; esac
}

add_user() {
    id "$1" >/dev/null 2>&1 ||
        useradd --system --user-group --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin "$1"
}

add_users() {
    add_user ecomobifog
    if has_service broker; then add_user ecomobifog-broker; fi
    # For cameras, and for a Pi's vcgencmd.
    if getent group video >/dev/null; then usermod -aG video ecomobifog; fi
    # So that whoever installs can fetch the results.
    if [ "${SUDO_USER:-root}" != root ]; then usermod -aG ecomobifog "$SUDO_USER"; fi
}

set_owners() {
    for part in app input meter testbed.toml; do
        [ -e "$home/$part" ] || continue
        chgrp -R ecomobifog "$home/$part"
        chmod -R u=rwX,g=rX,o= "$home/$part"
    done
    [ ! -d "$home/credentials" ] || chown -R ecomobifog: "$home/credentials"
    [ ! -d "$home/broker" ] || chown -R ecomobifog-broker: "$home/broker"
    mkdir -p "${state%/*}"
    [ -d "$state" ] || install -d -o ecomobifog -g ecomobifog -m 750 "$state"
}

stop_services() {
    for service in stream agent broker; do
        systemctl stop "$(unit $service)" 2>/dev/null || true
    done
}

# A service that the user has disabled stays so.
enable_services() {
    for service in stream agent broker; do
        if ! has_service $service; then
            systemctl disable --quiet "$(unit $service)" 2>/dev/null || true
            rm -f "$home/has-$service"
        elif [ ! -e "$home/has-$service" ]; then
            systemctl enable --quiet "$(unit $service)"
            touch "$home/has-$service"
        fi
    done
}

start_services() {
    for service in $SERVICES; do
        name=$(unit "$service")
        if ! systemctl is-enabled --quiet "$name"; then
            say "$name is disabled, and is left so."
        elif systemctl start "$name"; then
            say "$name is running."
        else
            journalctl --no-pager --output=cat --lines=25 --unit="$name" >&2
            die "$name did not start, as its log says above. It keeps trying"
        fi
    done
}

install_node() {
    [ -f "$bundle/$WHEEL" ] || die "this is not a whole bundle; run the script in one from \`ecomobifog deploy\`"
    check_testbed
    install_packages
    python=$(find_python) || die "this host needs Python 3.11 or later, with its venv module; see docs/how-to/deploy.md"
    add_users
    mkdir -p "$home"
    install_dependencies "$python"
    install_openblas
    if is_current; then
        say "This bundle is installed already."
    else
        stop_services
        install_files
        set_owners
        sh "$bundle/apparmor.sh" "$INSTANCE"
        install -m 644 "$bundle"/units/*.service "$units/"
        install -D -m 755 "$bundle/command.sh" "$command"
        systemctl daemon-reload
        enable_services
        mark_current
    fi
    start_services
    examine '' runuser -u ecomobifog -- env HOME="$state"
}

uninstall_node() {
    check_testbed
    stop_services
    SERVICES='' enable_services
    rm -rf "$command" "$units/ecomobifog-"*"@$INSTANCE.service.d"
    # The users, the units and the grants are shared with any other node on this host.
    if [ -z "$(find /opt/ecomobifog -mindepth 1 -maxdepth 1 ! -name "$INSTANCE" 2>/dev/null)" ]; then
        sh "$bundle/access.sh" revoke ecomobifog "cpufreq rapl"
        rm -rf "$units"/ecomobifog-*@.service /opt/ecomobifog
        userdel ecomobifog-broker 2>/dev/null || true
    fi
    rm -rf "$home"
    sh "$bundle/apparmor.sh" "$INSTANCE"
    systemctl daemon-reload
    systemctl reset-failed "ecomobifog-*@$INSTANCE.service" 2>/dev/null || true
    if [ "$1" = purge ]; then rm -rf "$state"; fi
    # The user stays while it owns results, or a later one with its number would own them.
    if rmdir /var/lib/ecomobifog 2>/dev/null && [ ! -d /opt/ecomobifog ]; then
        userdel ecomobifog 2>/dev/null || true
        groupdel ecomobifog 2>/dev/null || true
    fi
    say "$NODE is uninstalled."
    [ ! -d "$state" ] || say "Its profiles and results stay in $state."
}

verb=${1:-install}
case $verb in install | uninstall | purge) ;; *) die "'$verb' is not known; use install, uninstall or purge" ;; esac
[ -d /run/systemd/system ] || die "systemd does not run this host. For a phone, set platform = \"termux\""
if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || die "this needs root, and there is no sudo; run it as root"
    exec sudo sh "$bundle/install.sh" "$verb"
fi
umask 022
PATH=$PATH:/usr/sbin:/sbin
cd /
# Two installs at once would share the users, the units and apt.
exec 9</run/systemd/system
flock 9
if [ "$verb" = install ]; then install_node; else uninstall_node "$verb"; fi
