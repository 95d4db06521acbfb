#!/bin/bash
# Builds what a QEMU guest with OpenZFS boots: Debian 12's kernel, the module for it, and the tools.
# The packages are only unpacked, so the host's kernel, its apt sources and its zfs-fuse stay as they are.
set -euo pipefail

target=${KEDGE_TEST_OPENZFS:-/usr/local/lib/kedge-test/openzfs}
[ ! -e "$target/initrd" ] || exit 0
for tool in qemu-system-x86_64 gcc-12 make cpio depmod busybox udevadm; do
  command -v $tool >/dev/null || {
    echo "$tool is missing: apt-get install qemu-system-x86 gcc-12 make cpio kmod busybox-static udev libelf1" >&2
    exit 1
  }
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

# OpenZFS is in contrib, which few hosts list.
mkdir -p lists/partial cache none
key='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
apt-get indextargets --format "deb $key \$(REPO_URI) \$(RELEASE) main contrib" | grep ' bookworm' | sort -u >sources.list
apt=(-o "Dir::Etc::sourcelist=$work/sources.list" -o "Dir::Etc::sourceparts=$work/none"
  -o "Dir::State::lists=$work/lists" -o "Dir::State::status=/dev/null" -o "Dir::Cache=$work/cache")
apt-get "${apt[@]}" -qq update
kernel=$(apt-cache "${apt[@]}" depends linux-image-amd64 | sed -n 's/.*Depends: linux-image-//p')
common=linux-headers-${kernel%-amd64}-common

unpack() {
  local into=$1 package
  shift
  apt-get "${apt[@]}" -qq download "$@"
  for package in *.deb; do dpkg-deb -x "$package" "$into"; done
  rm ./*.deb
}
unpack build zfs-dkms "linux-image-$kernel" "linux-headers-$kernel" "$common" linux-kbuild-6.1
unpack tools zfsutils-linux libzfs4linux libzpool5linux libnvpair3linux libuutil3linux

echo "Compiling OpenZFS for Linux $kernel, which takes some minutes" >&2
sources=$work/build/usr/src
headers=$sources/linux-headers-$kernel
echo "include $sources/$common/Makefile" >"$headers/Makefile"
# Debug information costs time, and needs pahole.
sed -i /CONFIG_DEBUG_INFO/d "$headers/include/config/auto.conf"
(
  cd "$sources"/zfs-*/
  ./configure --with-config=kernel --with-linux="$sources/$common" --with-linux-obj="$headers" &&
    make -j"$(nproc)" -C module KCFLAGS=-O1
) >log 2>&1 || {
  tail -40 log >&2
  exit 1
}

mkdir -p "build/lib/modules/$kernel/extra" initrd/{bin,modules,host,changes,new}
find "$sources"/zfs-*/module -name '*.ko' -exec cp {} "build/lib/modules/$kernel/extra" \;
depmod -b build "$kernel"
cp "$(command -v busybox)" initrd/bin
modprobe -d "$work/build" -S "$kernel" -a --show-depends virtio_pci virtio_blk virtio_net 9pnet_virtio 9p overlay |
  awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
  while read -r module; do
    cp "$module" initrd/modules
    basename "$module"
  done >initrd/order
# The guest sees the host's files read-only under an overlay, and shares /mnt with the test.
cat >initrd/init <<'END'
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in $(cat /order); do insmod /modules/$module; done
options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $options,ro,cache=loose host /host
mount -t tmpfs changes /changes; mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
cd /new
mount -t proc p proc; mount -t sysfs s sys; mount -t devtmpfs d dev; mount -t tmpfs r run
mount -t cgroup2 c sys/fs/cgroup; mount -t 9p -o $options shared mnt
mkdir -p usr/lib/modules; mount --bind /host$OPENZFS/modules usr/lib/modules
exec switch_root /new /usr/bin/tini -- /bin/bash -c 'bash /mnt/job.sh >/mnt/output 2>&1'
END
chmod +x initrd/init
(cd initrd && find . | cpio -o -H newc --quiet) >initrd.cpio

mkdir -p "$target"
rm -rf "$target/tools" "$target/modules"
mv tools build/lib/modules "$target"
mv "build/boot/vmlinuz-$kernel" "$target/vmlinuz"
# Last, as it says that the rest is there.
mv initrd.cpio "$target/initrd"
