#!/bin/sh
# sh install.sh             install or upgrade this bundle's node in Termux; a second run changes nothing
# sh install.sh uninstall   remove it, but keep its profiles and results
# sh install.sh purge       remove those too
#
# Python, NumPy, msgpack, ONNX Runtime and runit come from Termux's packages, so that they are not compiled.
# The other dependencies come from pip's index, or with no network from the bundle's wheels/.
# shellcheck disable=SC1091
set -eu
bundle=$(cd "$(dirname "$0")" && pwd)
. "$bundle/node.env"
. "$bundle/common.sh"
command -v termux-wake-lock >/dev/null ||
    die "this bundle is for Termux. For another host, remove platform = \"termux\" from the testbed file"
export PREFIX="${PREFIX:-/data/data/com.termux/files/usr}"
home=$PREFIX/opt/ecomobifog/$INSTANCE
state=$HOME/.local/state/ecomobifog/$INSTANCE
command=$PREFIX/bin/ecomobifog-$INSTANCE
boot=$HOME/.termux/boot/ecomobifog-$INSTANCE
export SVDIR="$PREFIX/var/service" LOGDIR="$PREFIX/var/log"

folder() { say "$SVDIR/ecomobifog-$1-$INSTANCE"; }

# write_script PATH LINE...
write_script() {
    path=$1
    shift
    mkdir -p "${path%/*}"
    printf '%s\n' "#!$PREFIX/bin/sh" "$@" >"$path"
    chmod 700 "$path"
}

install_packages() {
    set --
    python -c 'import ensurepip, numpy, msgpack' 2>/dev/null ||
        set -- python python-ensurepip-wheels python-numpy python-msgpack
    command -v service-daemon >/dev/null || set -- "$@" termux-services
    command -v termux-battery-status >/dev/null || set -- "$@" termux-api
    if has_service broker && ! command -v mosquitto >/dev/null; then set -- "$@" mosquitto; fi
    [ ! -d "$bundle/networks" ] || python -c 'import onnxruntime' 2>/dev/null || set -- "$@" python-onnxruntime
    [ $# -gt 0 ] || return 0
    say "Installing $* with pkg."
    pkg install -y "$@" || die "pkg could not install $*; run \`pkg upgrade\`, and then this again"
}

# Jinja2 needs it, and it has no pure-Python wheel. It is asked for alone, since Termux may not have it.
install_markupsafe() {
    python -c 'import markupsafe' 2>/dev/null || pkg install -y python-markupsafe 2>/dev/null ||
        say "Termux has no python-markupsafe here, so pip will build it, which needs no compiler."
}

stop_services() {
    for service in stream agent broker; do
        [ ! -d "$(folder $service)" ] || sv -w 45 force-stop "$(folder $service)" >/dev/null 2>&1 || true
    done
}

# Keeps each `down` file, which is how a user disables a service.
write_services() {
    for service in stream agent broker; do
        name=$(folder $service)
        if has_service $service; then
            write_script "$name/log/run" "mkdir -p '$LOGDIR/sv/${name##*/}'" "exec svlogd -tt '$LOGDIR/sv/${name##*/}'"
            # `sv start` then waits until the run script has handed over to the program.
            write_script "$name/check" "! grep -q service.sh \"/proc/\$(cat supervise/pid)/cmdline\""
            write_script "$name/finish" "exec sh '$home/service.sh' finish $service \"\$1\""
            write_script "$name/run" "exec sh '$home/service.sh' run $service"
        elif [ -d "$name" ]; then
            # Out of runsvdir's sight first, or it would start the service again.
            mv "$name" "$SVDIR/.${name##*/}"
            sv force-shutdown "$SVDIR/.${name##*/}" >/dev/null 2>&1 || true
            until_true 10 rm -rf "$SVDIR/.${name##*/}" # runsv writes there until it has gone
        fi
    done
}

# until_true SECONDS COMMAND...
until_true() {
    tries=$1
    shift
    until "$@" >/dev/null 2>&1; do
        [ $((tries -= 1)) -gt 0 ] || return 1
        sleep 1
    done
}

start_services() {
    service-daemon start >/dev/null 2>&1 </dev/null || true # It fails if it runs already.
    for service in $SERVICES; do
        name=$(folder "$service")
        if [ -e "$name/down" ]; then
            say "${name##*/} is disabled, and is left so."
        else
            # runsvdir looks for new services every five seconds.
            until_true 12 sv start "$name" || die "${name##*/} did not start; see $LOGDIR/sv/${name##*/}/current"
            say "${name##*/} is started. Its log is $LOGDIR/sv/${name##*/}/current."
        fi
    done
}

install_node() {
    [ -f "$bundle/$WHEEL" ] || die "this is not a whole bundle; run the script in one from \`ecomobifog deploy\`"
    check_testbed
    install_packages
    install_markupsafe
    mkdir -p "$home" "$state"
    install_dependencies python
    if is_current; then
        say "This bundle is installed already."
    else
        stop_services
        rm -f "$SVDIR"/ecomobifog-*-"$INSTANCE"/supervise/starts
        install_files
        [ ! -d "$bundle/networks" ] || cp -R "$bundle/networks" "$state/"
        write_script "$command" "exec sh '$home/service.sh' command \"\$@\""
        write_script "$boot" termux-wake-lock ". '$PREFIX/etc/profile.d/start-services.sh'"
        write_services
        mark_current
    fi
    start_services
    say "To start at boot, install the app Termux:Boot and open it once."
    say "Android 12 and later kill busy background processes; docs/how-to/hosts.md says how to stop that."
    examine "$state" env
}

uninstall_node() {
    check_testbed
    stop_services
    SERVICES='' write_services
    rm -rf "$command" "$boot" "$home"
    if rmdir "${home%/*}" 2>/dev/null; then termux-wake-unlock; fi
    if [ "$1" = purge ]; then rm -rf "$state"; fi
    say "$NODE is uninstalled."
    [ ! -d "$state" ] || say "Its profiles and results stay in $state."
}

cd "$HOME"
case ${1:-install} in
install) install_node ;;
uninstall | purge) uninstall_node "$1" ;;
*) die "'$1' is not known; use install, uninstall or purge" ;;
esac
