#!/usr/bin/env bash
# Runs tests against the packages of a newer Debian, in a root and in namespaces of their own. Needs root.
# Usage: test-newer.sh [arguments for vitest]. KEDGE_TEST_SUITE names the release, and KEDGE_TEST_ROOT keeps its root.
set -euo pipefail
cd "$(dirname "$0")/.."

suite=${KEDGE_TEST_SUITE:-trixie}
root=${KEDGE_TEST_ROOT:-${XDG_CACHE_HOME:-$HOME/.cache}/kedge/$suite}
packages=(tini libstdc++6 procps psmisc iproute2 nftables iptables iputils-ping iputils-arping busybox-static perl)
packages+=(etcd-server etcd-client git gnupg openssh-client openssh-server rsync e2fsprogs libfaketime socat jq)
packages+=(docker.io docker-cli podman crun catatonit docker-registry apache2-utils containernetworking-plugins)
packages+=(pdns-server pdns-backend-remote pdns-recursor bind9-dnsutils)

if [[ ! -e $root/bootstrapped ]]; then
  bash scripts/test-setup.sh debootstrap
  mirror=$(apt-get indextargets --format '$(REPO_URI)' | grep -v security | head -1)
  mkdir -p "$root"
  debootstrap --variant=minbase "$suite" "$root" "$mirror" sid
  # The tests start their own servers, so the packages must not start theirs.
  printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
  chmod +x "$root/usr/sbin/policy-rc.d"
  touch "$root/bootstrapped"
fi

# Containers and nested namespaces need a real root, which chroot does not give. The mounts end with the command.
enter='root=$1; shift; project=$PWD
  mount --bind "$root" "$root"; mkdir -p "$root$project" "$root/old"; mount --bind "$project" "$root$project"
  mount -t proc proc "$root/proc"; mount --rbind /sys "$root/sys"; mount --rbind /dev "$root/dev"
  mount -t tmpfs shm "$root/dev/shm"; mount -t tmpfs run "$root/run"
  cd "$root"; pivot_root . old; umount -l /old; cd "$project"; exec "$@"'
inside() {
  env -i HOME=/root PATH=/usr/sbin:/usr/bin LANG=C.UTF-8 TERM="${TERM:-dumb}" CI=true DEBIAN_FRONTEND=noninteractive \
    unshare --mount --pid --uts --fork --kill-child "${isolation[@]}" sh -ec "$enter" sh "$root" "$@"
}

isolation=()
cp /etc/resolv.conf /etc/hosts "$root/etc/"
inside apt-get update -qq
inside apt-get install -y -qq --no-install-recommends "${packages[@]}"
inside dpkg-query -W etcd-server docker.io podman pdns-server pdns-recursor git util-linux iproute2

node scripts/prepare.mjs
# Node is this host's, so that only the packages differ.
install "$(node -p process.execPath)" "$root/usr/bin/node"
isolation=(--net)
inside tini -- sh -ec 'ip link set lo up; exec node node_modules/vitest/vitest.mjs run "$@"' sh "$@"
