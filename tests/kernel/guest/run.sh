#!/usr/bin/env bash
# run.sh PYTHON [PYTEST ARGUMENT...]: run tests/kernel under Debian's kernel in QEMU, with that Python's packages.
# The guest has no network device, and cannot write to this machine's files.
set -euo pipefail
umask 022
export PATH="$PATH:/usr/sbin:/sbin"
here=$(cd "$(dirname "$0")" && pwd)
checkout=$(cd "$here/../../.." && pwd)
cache=$checkout/.kernel_cache
limit_s=${KERNEL_TEST_LIMIT_S:-840}
python=$1
shift

for tool in qemu-system-x86_64 cpio depmod gcc xz iw tc systemctl; do
  command -v "$tool" >/dev/null || { echo "$tool is missing; .ci/run lists the Debian packages to install" >&2; exit 1; }
done
"$here/build.sh" "$cache"
release=$(ls "$cache/debian/lib/modules")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
guest=$work/initrd/guest

add_boot_files() {
  install -D "$here/init" "$work/initrd/init"
  install -D -t "$work/initrd/bin" "$cache/debian/bin/busybox"
  install -D -t "$guest/opt" "$cache/debian/sbin/apparmor_parser"
  local number=100 module
  for module in $(modprobe --dirname "$cache/debian" --set-version "$release" --show-depends --all \
    virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { sub(".*/lib/modules/", ""); print $1 }'); do
    install -D "$cache/debian/lib/modules/$module" "$work/initrd/modules/$((number++)).ko"
  done
}

# An /etc of its own, so that none of this machine's services starts in the guest.
add_settings() {
  local units=$guest/etc/systemd/system target
  install -D -m 644 -t "$units" "$here/tests.service"
  for target in sysinit basic network-online; do
    printf '[Unit]\nDefaultDependencies=no\n' >"$units/$target.target"
    mkdir "$units/$target.target.wants"
    find /lib/systemd/system -path "*/$target.target.wants/*" -printf '%f\n' |
      xargs -I '{}' ln -s /dev/null "$units/$target.target.wants/{}"
  done
  cp -a /etc/alternatives "$guest/etc/"
  cp /etc/os-release "$guest/etc/"
  printf '%s\n' root:x:0:0::/root:/bin/sh ecomobifog:x:900:900::/:/bin/false >"$guest/etc/passwd"
  printf '%s\n' root:x:0: ecomobifog:x:900: >"$guest/etc/group"
  echo '127.0.0.1 localhost' >"$guest/etc/hosts"
  tr -d - </proc/sys/kernel/random/uuid >"$guest/etc/machine-id"
  printf '%s\0' -p pytest_timeout -p no:cacheprovider -m kernel --timeout 400 --durations 5 -v --color no --tb short "$@" tests/kernel \
    >"$guest/etc/pytest-arguments"
}

# Compiled here, since emulation would take minutes over it.
add_project() {
  local source=$guest/opt/source/ecomobifog venv=$guest/opt/venv series
  mkdir -p "$source" "$venv/bin"
  tar -c -C "$checkout" --exclude='./.*' --exclude=__pycache__ \
    --exclude=./build --exclude=./runs --exclude='./demo-out*' . | tar -x -C "$source"
  chmod -R a+rX "$source"
  "$python" -m compileall -q -x '/tests/|/benchmarks/' "$source"
  series=$("$python" -c 'import sysconfig; print(sysconfig.get_python_version())')
  mkdir -p "$venv/lib/python$series/site-packages"
  printf '%s\n' /opt/source /opt/packages >"$venv/lib/python$series/site-packages/guest.pth"
  echo 'home = /opt/python/bin' >"$venv/pyvenv.cfg"
  ln -s "/opt/python/bin/python$series" "$venv/bin/python"
  printf '%s\n' '#!/opt/venv/bin/python' 'from ecomobifog.cli import main' 'raise SystemExit(main())' \
    >"$venv/bin/ecomobifog"
  chmod +x "$venv/bin/ecomobifog"
}

shares=()
share() { shares+=(-virtfs "local,mount_tag=$1,path=${2//,/,,},security_model=none,multidevs=remap,readonly=on"); }

add_boot_files
add_settings "$@"
add_project
(cd "$work/initrd" && find . | cpio --create --format newc --owner 0:0 --quiet) >"$work/initrd.cpio"
share usr /usr
share modules "$cache/debian/lib/modules"
share python "$("$python" -c 'import sys; print(sys.base_prefix)')"
share packages "$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')"

echo "Booting Linux $release."
ended=0
timeout --foreground --kill-after 10 "$limit_s" qemu-system-x86_64 -nodefaults -nic none -display none -no-reboot \
  -accel tcg -cpu Nehalem -smp 2 -m 2G "${shares[@]}" \
  -kernel "$cache/debian/boot/vmlinuz-$release" -initrd "$work/initrd.cpio" \
  -append 'console=ttyS0 quiet panic=-1 oops=panic mitigations=off tsc=reliable no_timer_check cryptomgr.notests ecomobifog.guest' \
  -serial "file:$work/console" -serial stdio -serial "file:$work/status" </dev/null || ended=$?

status=$(tr -dc 0-9 <"$work/status" || true)
if [ "$ended" != 0 ] || [ -z "$status" ]; then
  tail -n 40 "$work/console" >&2
  echo "The guest did not finish its tests: it crashed, or took over $limit_s s. Its console is above." >&2
  exit 1
fi
[ "$status" = 0 ]
