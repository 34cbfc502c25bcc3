# shellcheck shell=sh disable=SC2154
# What the scripts for systemd and for Termux share. They read node.env, and set $home and $bundle.

say() { printf '%s\n' "$*"; }

die() {
    printf 'install.sh: %s\n' "$*" >&2
    exit 1
}

has_service() {
    case " $SERVICES " in *" $1 "*) return 0 ;; esac
    return 1
}

# as_node RUNNER WORD...: fills in the testbed file and --node, for the commands that take them.
as_node() {
    runner=$1
    shift
    case ${1:-} in
    run | doctor | meter | calibrate | status)
        verb=$1
        shift
        set -- "$verb" "$home/testbed.toml" "--node=$NODE" "$@"
        ;;
    esac
    "$runner" "$@"
}

# One of the installed node's facts, or nothing.
installed() {
    # shellcheck disable=SC1091
    [ ! -f "$home/node.env" ] || (. "$home/node.env" && eval "printf %s \"\$$1\"")
}

check_testbed() {
    other=$(installed TESTBED)
    [ -z "$other" ] || [ "$other" = "$TESTBED" ] ||
        die "this host is already $NODE of the testbed '$other'; first run: sh $home/install.sh uninstall"
}

# The stamp is written last, so an install that was cut short is not taken for a whole one.
is_current() { [ "$(cat "$home/venv/digest" 2>/dev/null)" = "$DIGEST" ]; }
mark_current() { say "$DIGEST" >"$home/venv/digest"; }

# Libraries that a small host would compile for hours.
WHEELS_ONLY=numpy,scipy,scikit-image,opencv-python,opencv-python-headless,onnx,onnxruntime

# Never quiet, so that a package which pip builds from source is named while it builds. pip would warn of the
# packages that a host is spared, such as the embedded broker. /tmp may be in memory, and too small.
pip_install() {
    mkdir -p "$home/venv/tmp"
    TMPDIR=$home/venv/tmp "$home/venv/bin/python" -m pip install --progress-bar=off --only-binary="$WHEELS_ONLY" \
        --disable-pip-version-check --no-cache-dir --no-warn-conflicts "$@"
}

# A Pi's picamera2 comes from apt, with modules that are compiled for the system's NumPy and fail under
# the next major version. Prints the requirement that keeps them working, or nothing.
numpy_for_camera() {
    "$1" -c '
import importlib.metadata, importlib.util
if importlib.util.find_spec("picamera2"):
    print("numpy<%d" % (int(importlib.metadata.version("numpy").split(".")[0]) + 1))' 2>/dev/null || true
}

# Runs while the old services still do, so that a failure here leaves them running.
install_dependencies() {
    python=$1
    series=$("$python" -c 'import sys; print(sys.version_info[:2])')
    if [ "$series" != "$(cat "$home/venv/made-by" 2>/dev/null)" ]; then
        # The system's packages stay in sight: some, like a camera's, come no other way.
        "$python" -m venv --clear --system-site-packages "$home/venv"
        say "$series" >"$home/venv/made-by"
    fi
    numpy=$(numpy_for_camera "$python")
    if [ "$numpy" = "$(cat "$home/venv/numpy-for-camera" 2>/dev/null)" ]; then
        ! cmp -s "$bundle/requirements.txt" "$home/venv/requirements.txt" || return 0
    fi
    if [ -d "$bundle/wheels" ]; then
        say "Installing the dependencies from the bundle's wheels, with no network."
        set -- --no-index --find-links "$bundle/wheels"
    else
        say "Fetching the dependencies from pip's index."
        set -- --prefer-binary
    fi
    if [ -z "$numpy" ] || ! pip_install "$@" -r "$bundle/requirements.txt" "$numpy"; then
        pip_install "$@" -r "$bundle/requirements.txt" ||
            die "pip failed, as it says above. On 32-bit ARM it needs piwheels, or NumPy from apt. For that," \
                "and for a host with no network, see docs/how-to/deploy.md"
        [ -z "$numpy" ] || say "The Pi's camera will not work: picamera2 needs $numpy, which pip could not install."
    fi
    say "$numpy" >"$home/venv/numpy-for-camera"
    cp "$bundle/requirements.txt" "$home/venv/"
}

# Profiles and results are elsewhere, so all of this can be replaced.
install_files() {
    # After an install that was cut short, the code may not be that of the wheel which was last noted.
    [ -e "$home/venv/digest" ] || rm -f "$home/venv/wheel"
    rm -f "$home/venv/digest"
    # The bytes are compared, since two wheels of one version number may differ.
    if ! cmp -s "$bundle/$WHEEL" "$home/venv/wheel"; then
        rm -f "$home/venv/wheel"
        say "Installing $WHEEL."
        pip_install --quiet --no-index --no-deps --force-reinstall "$bundle/$WHEEL"
        cp "$bundle/$WHEEL" "$home/venv/wheel"
    fi
    (
        umask 077
        for part in app input meter credentials broker testbed.toml; do
            rm -rf "${home:?}/$part"
            [ ! -e "$bundle/$part" ] || cp -R "$bundle/$part" "$home/"
        done
        # Only this host knows which Mosquitto it has.
        [ ! -d "$home/broker" ] ||
            "$home/venv/bin/python" -P -m ecomobifog.agent.broker.mosquitto "$home/broker/mosquitto.conf"
        # A bundle that came on a memory stick has lost its modes.
        find "$home/credentials" "$home/broker" -type f -exec chmod 600 {} + 2>/dev/null || true
    )
    cp "$bundle"/*.sh "$bundle/node.env" "$home/"
    chmod 644 "$home"/*.sh "$home/node.env"
}

# examine STATE WORD...: the words run a command as the node's user, and STATE is a state folder or nothing.
# Exits with 3 where the node is installed but not well.
examine() {
    status=0 folder=$1
    shift
    "$@" "$home/venv/bin/python" -P -m ecomobifog.deploy.check_apps "$home/testbed.toml" "$folder" || status=3
    "$command" doctor </dev/null || status=3
    say "$NODE is installed. Its command is ${command##*/}."
    exit "$status"
}
