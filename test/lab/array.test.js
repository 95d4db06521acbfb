import { join } from 'node:path';
import { expect } from 'vitest';
import { service } from '../support/fixtures.js';
import { guest } from '../support/guest.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT } from '../support/sandbox.js';
import { HOST_IQN, PASSWORD } from '../support/truenas-simulator.js';

const iscsiTest = testNeeding(
  'root',
  'linux.uml',
  'tini',
  'busybox',
  'mkfs.ext4',
  'modprobe',
  'tgtd',
  'iscsid',
);
const MIB = 2 ** 20;

const database = (size) =>
  service('db', {
    'disk#1': { type: 'disk', array: 'nas', diskgroup: 'tank', name: '{fqdn}', size },
    'app#1': { start: 'echo {disk#1.exposed_devs[0]} >> /mnt/starts;' },
  });

// 25.04 offers both, so Kedge speaks JSON-RPC and the test can still list by REST what is left.
for (const [protocol, release] of Object.entries({ REST: '24.10', 'JSON-RPC': '25.04' }))
  iscsiTest(
    `data on an iSCSI disk outlives a deletion and a growth, and a purge empties the array, over ${protocol}`,
    async () => {
      const machine = await guest();
      const nas = {
        type: 'truenas',
        api: 'http://127.0.0.1:8080',
        username: 'root',
        password: 'system/sec/nas',
      };
      const object = (kind, metadata, spec) => ({ apiVersion: 'kedge/v1', kind, metadata, spec });
      const settings = [
        object('Cluster', { name: 'cluster' }, { sections: { 'array#nas': nas } }),
        object('Secret', { name: 'nas', namespace: 'system' }, { data: { password: PASSWORD } }),
      ];
      for (const size of ['4m', '8m']) machine.write(`${size}.json`, [...settings, database(size)]);
      await machine.boot(`
    modprobe -a iscsi_tcp sd_mod
    mkdir -p /run/lock /srv/nas
    echo InitiatorName=${HOST_IQN} >/etc/iscsi/initiatorname.iscsi
    ip link set lo up
    tgtd --iscsi portal=127.0.0.1:3260
    iscsid
    until tgtadm --mode system --op show >/dev/null; do sleep 0.5; done
    node ${join(PROJECT, 'test/support/truenas-target.js')} /srv/nas 8080 ${release} &
    kedge daemon start
    until test -e /srv/nas.ready; do kill -0 $!; sleep 0.5; done
    converge() { kedge apply -f /mnt/$1.json --wait; device=$(tail -1 /mnt/starts); }
    measure() {
      dd if=$device iflag=direct bs=1M count=4 status=none | sha256sum >>/mnt/sums
      blockdev --getsize64 $device >>/mnt/sizes
    }
    devices() { ls /sys/block | grep -c ^sd >>/mnt/devices || true; }

    converge 4m
    head -c 4M /dev/urandom | tee $device | sha256sum >/mnt/sums
    kedge delete svc db --wait
    devices
    converge 4m
    measure

    kedge apply -f /mnt/8m.json
    until test $(blockdev --getsize64 $device) -gt ${4 * MIB}; do sleep 0.5; done
    measure

    mkfs.ext4 -qF $device
    mkdir /run/held
    mount $device /run/held
    kedge db purge --wait 2>/mnt/refusal && exit 1
    ls /srv/nas >/mnt/held
    umount /run/held
    kedge db purge --wait
    devices
    ls /srv/nas >/mnt/left
    for list in extent targetextent; do
      busybox wget -qO- --header 'Authorization: Basic ${btoa(`root:${PASSWORD}`)}' ${nas.api}/api/v2.0/iscsi/$list
    done >>/mnt/left`);
      const lines = (name) => machine.read(name).trim().split('\n');
      expect(lines('sums')).toEqual(Array(3).fill(lines('sums')[0]));
      expect(lines('sizes').map(Number)).toEqual([4 * MIB, 8 * MIB]);
      expect(lines('starts')).toHaveLength(2);
      expect(machine.read('refusal')).toContain('is in use');
      expect(lines('held')).toEqual(['tank%2Fdb.root.svc.default']);
      expect(lines('devices')).toEqual(['0', '0']);
      expect(machine.read('left')).toBe('[][]');
    },
  );
