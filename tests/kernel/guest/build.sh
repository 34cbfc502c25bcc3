#!/usr/bin/env bash
# build.sh FOLDER: unpack Debian's kernel there, and build the modules that Debian leaves out.
# Nothing is installed or loaded on this machine. A second run does only what has changed.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1"
cd "$1"
drivers=(hwmon/ina2xx.c hwmon/ina3221.c power/supply/test_power.c)

fetch() {
  local release series
  release=$(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: linux-image-//p')
  series=$(cut -d . -f 1,2 <<<"$release")
  apt-get download -qq -o APT::Sandbox::User="$(id -un)" busybox-static "linux-image-$release" \
    "linux-headers-$release" "linux-headers-${release%-amd64}-common" "linux-kbuild-$series" "linux-source-$series"
}

if [ ! -e unpacked ]; then
  echo "Fetching Debian's kernel."
  rm -rf ./*.deb debian modules
  # Debian drops a kernel from its archive soon after the next one comes out.
  fetch || { apt-get update -qq && rm -f ./*.deb && fetch; }
  mkdir debian modules
  for package in ./*.deb; do dpkg-deb --extract "$package" debian; done
  tar -xf debian/usr/src/linux-source-*.tar.xz -C modules --transform 's|.*/||' --occurrence \
    --wildcards "${drivers[@]/#/*/drivers/}"
  rm ./*.deb debian/usr/src/linux-source-*.tar.xz
  touch unpacked
fi

# Only unpacked, since installing the package would load its profiles into this machine's kernel.
if [ ! -e debian/sbin/apparmor_parser ]; then
  apt-get download -qq -o APT::Sandbox::User="$(id -un)" apparmor
  dpkg-deb --extract apparmor_*.deb debian
  rm apparmor_*.deb
fi

release=$(ls debian/lib/modules)
if ! cmp -s "$here/testclock.c" built; then
  echo "Building the modules for $release."
  cp "$here/testclock.c" modules/
  (cd modules && echo "obj-m := testclock.o $(basename -a "${drivers[@]/%.c/.o}" | xargs)" >Kbuild)
  headers=$PWD/debian/usr/src/linux-headers
  # Debian's own file names the place where the package would be installed.
  echo "include $headers-${release%-amd64}-common/Makefile" >"$headers-$release/Makefile"
  MAKEFLAGS='' make --silent --jobs 2 -C "$headers-$release" M="$PWD/modules" CONFIG_DEBUG_INFO_BTF_MODULES= modules
  install -D -t "debian/lib/modules/$release/extra" modules/*.ko
  depmod --basedir debian "$release"
  cp "$here/testclock.c" built
fi
