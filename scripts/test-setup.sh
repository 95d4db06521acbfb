#!/usr/bin/env bash
# Installs what the lab tests use, and any Debian packages that are given as arguments. Needs root.
set -euo pipefail

packages=(git e2fsprogs util-linux mount iproute2 kmod tini busybox-static user-mode-linux redis-server)
packages+=(resource-agents nginx-light procps openssh-server openssh-client gnupg)
packages+=(etcd-server etcd-client nftables iputils-arping iputils-ping perl-base)
packages+=(xfsprogs btrfs-progs zfs-fuse lvm2 nfs-kernel-server tgt open-iscsi sg3-utils rsync)
packages+=(psmisc haproxy openssl cryptsetup-bin)
packages+=(postgresql chromium fonts-dejavu-core prometheus prometheus-alertmanager systemd zsh fish)
packages+=(dbus libpam-systemd)
packages+=(perl libfaketime)
packages+=(openipmi ipmitool fence-agents)
packages+=(pdns-server pdns-backend-remote pdns-recursor bind9-dnsutils dnsperf socat jq)
packages+=(containernetworking-plugins iptables firewalld ufw)
packages+=(docker.io podman crun catatonit docker-registry apache2-utils)
packages+=(python3-grpcio python3-grpc-tools python3-protobuf libprotobuf-dev)
# grpc_tools imports this, and its package does not depend on it.
packages+=(python3-pkg-resources)
packages+=("$@")

# Puts the files of a package in a folder of the tests' own, where nothing on this machine acts on them.
unpack() {
  local folder=/usr/local/lib/kedge-test/$2 download
  [[ -d $folder ]] && return
  apt-get update -qq
  install -d -m 755 "${folder%/*}"
  download=$(mktemp -d "$folder.XXXXXX")
  chown _apt "$download"
  (cd "$download" && apt-get download -qq "$1" && dpkg-deb -x ./*.deb files)
  mv "$download/files" "$folder"
  rm -r "$download"
}
# The package of pgsqlms depends on Pacemaker, which the tests must do without.
unpack resource-agents-paf paf
# Installed, its udev rules and boot hooks would assemble this machine's arrays.
unpack mdadm mdadm
# Installed, it would load its module into this machine's kernel.
unpack drbd-utils drbd

# The tests compare overlays with what kustomize makes of them. Debian has no package of it.
kustomize=/usr/local/lib/kedge-test/kustomize
if [[ ! -x $kustomize/bin/kustomize ]]; then
  if command -v micromamba >/dev/null; then
    micromamba create -q -y -p "$kustomize" -c conda-forge kustomize
  else
    echo 'kustomize is not installed, as that needs micromamba; the tests that use it will not run' >&2
  fi
fi

missing=()
for package in "${packages[@]}"; do
  # busybox-static and busybox replace each other, and either will do.
  [[ $package == busybox-static ]] && command -v busybox >/dev/null && continue
  dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
((${#missing[@]} == 0)) && exit 0

# The tests start their own servers, so the packages must not start theirs.
if [[ ! -e /usr/sbin/policy-rc.d ]]; then
  printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
  chmod +x /usr/sbin/policy-rc.d
  trap 'rm /usr/sbin/policy-rc.d' EXIT
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
# Left enabled, it would close this machine's ports at the next boot. ufw stays off until `ufw enable`.
if [[ " ${missing[*]} " == *' firewalld '* ]]; then systemctl --quiet disable firewalld; fi
