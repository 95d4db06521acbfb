import { execFileSync } from 'node:child_process';
import { appendFileSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BASENAME, TrueNasSimulator } from './truenas-simulator.js';

// A program for the guest: the TrueNAS simulator, with tgt serving its zvols from files in a folder.

if (!readFileSync('/proc/cpuinfo', 'utf8').includes('User Mode Linux')) throw new Error('only for the guest');
const [folder, port, release] = process.argv.slice(2);

const tgtadm = (mode, op, tid, ...args) =>
  execFileSync('tgtadm', ['--lld', 'iscsi', '--mode', mode, '--op', op, '--tid', tid, ...args].map(String));
// tgt keeps LUN 0 for its controller.
const unit = (op, { target, lunid }, ...args) =>
  tgtadm('logicalunit', op, target, '--lun', lunid + 1, ...args);
const fileOf = ({ name }) => join(folder, encodeURIComponent(name));

const nas = new TrueNasSimulator({
  resize(zvol) {
    appendFileSync(fileOf(zvol), '');
    truncateSync(fileOf(zvol), zvol.volsize);
  },
  destroy: (zvol) => rmSync(fileOf(zvol)),
  serve(mapping, { naa, blocksize }, zvol) {
    unit('new', mapping, '--backing-store', fileOf(zvol), '--blocksize', blocksize);
    unit('update', mapping, '--params', `scsi_id=${naa.slice(2)}`);
  },
  withdraw: (mapping) => unit('delete', mapping),
});

for (const { id, name, groups } of nas.targets) {
  tgtadm('target', 'new', id, '--targetname', `${BASENAME}:${name}`);
  const [initiator] = nas.initiators.find((group) => group.id === groups[0].initiator).initiators;
  tgtadm('target', 'bind', id, '--initiator-name', initiator);
}
await nas.listen({ port: Number(port), release });
writeFileSync(`${folder}.ready`, '');
