# An NFS server whose files survive a host, behind an address that follows it. Set `address` to a free one on your
# network, and `clients` to that network. Needs root, a cluster of three, and on the nodes the packages drbd-utils and
# nfs-kernel-server, with the latter's own service disabled. See docs/drbd.md.
#
#   kedge apply --wait -f nfs.yaml
#   mount -t nfs -o vers=3,nolock ADDRESS:/srv/nfs /mnt    # on a client; file locks would not follow a failover
apiVersion: kedge/v1
kind: Pool
metadata: { name: mirrored }
spec: { type: drbd, fs_type: ext4 }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: nfs }
spec:
  nodes: "*"
  orchestrate: ha
  env: { address: 192.0.2.40, interface: eth0, clients: 192.0.2.0/24, size: 10g }
  resources:
    ip#1: { name: "{env.address}", dev: "{env.interface}" }
    volume#1: { pool: mirrored, size: "{env.size}", mnt: /srv/nfs }
    app#1:
      type: simple
      blocking_pre_start: mountpoint -q /proc/fs/nfsd || { modprobe nfsd && mount -t nfsd nfsd /proc/fs/nfsd; }
      start: rpc.mountd --foreground
    # The server runs only while the export is there, so a client waits during a move, and is never told that its
    # files are gone. With a fixed fsid, its file handles are good on either node.
    app#2:
      type: forking
      start: >-
        exportfs -o rw,sync,fsid=1,no_subtree_check,no_root_squash {env.clients}:/srv/nfs &&
        rpc.nfsd --no-nfs-version 4 8
      stop: rpc.nfsd 0; exportfs -u {env.clients}:/srv/nfs; exportfs -f
      check: grep -qvx 0 /proc/fs/nfsd/threads
      retcodes: 0:up 1:down 2:down
