import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { diskDriverOn } from '../../src/drivers/disk/disk.js';
import { Processes } from '../../src/host/process/processes.js';
import { Scsi } from '../../src/host/storage/scsi.js';
import { makeAuthority } from '../../src/secrets/certificates.js';
import { scratchFolder } from './scratch.js';
import { runSymcli } from './symcli-simulator.js';
import { BASENAME, HOST_IQN, TrueNasSimulator } from './truenas-simulator.js';

export const PORTS = { n1: '10000000c9000001', n2: '10000000c9000002' };

export async function trueNas(options) {
  const nas = await new TrueNasSimulator().listen(options);
  onTestFinished(() => nas.close());
  return nas;
}

export async function selfSigned() {
  const { key, certificate } = await makeAuthority(undefined, { now: Date.now(), lifetimeMs: 86_400_000 });
  return { key, cert: certificate };
}

/** Hands the command to the test's process, which is far quicker than starting Node for each. */
const relayScript = (tool, port) => `#!/bin/bash
exec 3<>/dev/tcp/127.0.0.1/${port}
printf '%s\\t' "$SYMCLI_CONNECT" ${tool} "$@" >&3
echo >&3
read -r code <&3
cat <&3 >&$((code + 1))
exit $code
`;

/** A folder with the commands of Solutions Enabler, and the array behind them. */
export async function symmetrix() {
  const folder = scratchFolder();
  const sid = '000197600123';
  const groups = [
    { name: 'A_GK', srp: 'SRP_1', slo: 'Diamond', gatekeepers: 6, devices: [] },
    { name: 'N1_BRONZE', srp: 'SRP_1', slo: 'Bronze', devices: [] },
    { name: 'N1_DIAMOND', srp: 'SRP_1', slo: 'Diamond', devices: [] },
    { name: 'N2', devices: [] },
  ];
  const views = [
    { name: 'MV_N1', ports: [PORTS.n1], groups: ['A_GK', 'N1_BRONZE', 'N1_DIAMOND'] },
    { name: 'MV_N2', ports: [PORTS.n2], groups: ['N2'] },
  ];
  const state = { sid, groups, views, devices: [], made: 0, cutAfter: 0 };
  const server = createServer((socket) => {
    socket.on('error', () => {});
    createInterface(socket).once('line', (line) => {
      const [connect, ...argv] = line.split('\t').slice(0, -1);
      state.connect = connect;
      try {
        socket.end(`0\n${runSymcli(state, argv)}\n`);
      } catch (error) {
        socket.end(`1\n${error.message}\n`);
      }
    });
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => server.close());
  mkdirSync(join(folder, 'bin'));
  for (const tool of ['symcfg', 'symdev', 'symaccess', 'symsg', 'symconfigure'])
    writeFileSync(join(folder, 'bin', tool), relayScript(tool, server.address().port), { mode: 0o755 });
  return {
    keywords: { type: 'symmetrix', name: sid, symcli_path: folder },
    state,
    members: () => groups.flatMap(({ name, devices }) => devices.map((id) => `${name} ${id}`)),
  };
}

/** A node with one disk.disk resource. Its sysfs and its /dev are a scratch folder. */
export class ArrayNode {
  root = scratchFolder();
  driver = diskDriverOn(new Scsi(this.root));
  host = { processes: new Processes(this.root) };
  others = [];
  log = [];
  memo;
  claims;

  constructor(array, texts, port = PORTS.n1) {
    Object.assign(this, { array: { ...array.keywords }, texts: { array: 'a', name: 'db', ...texts } });
    this.write('etc/iscsi/initiatorname.iscsi', `InitiatorName=${HOST_IQN}`);
    this.write('sys/class/iscsi_session/session1/targetname', `${BASENAME}:n1`);
    this.write('sys/class/fc_host/host3/port_name', `0x${port}`);
    this.write('sys/class/scsi_host/host3/scan', '');
  }

  write(path, text) {
    mkdirSync(dirname(join(this.root, path)), { recursive: true });
    writeFileSync(join(this.root, path), String(text));
  }

  read(path) {
    return readFileSync(join(this.root, path), 'utf8');
  }

  /** Shows a SCSI disk as the kernel would. */
  plug(name, wwn, size) {
    const device = {
      wwid: `naa.${wwn}`,
      state: 'running',
      rescan: '',
      delete: '',
      'scsi_device/3:0:0:1': '',
    };
    for (const [file, text] of Object.entries(device)) this.write(`sys/block/${name}/device/${file}`, text);
    this.write(`sys/block/${name}/size`, size / 512);
    this.write(`dev/${name}`, '');
  }

  call(action, texts) {
    const keep = (field) => ({
      get: () => this[field],
      set: async (value) => {
        this[field] = structuredClone(value);
      },
    });
    return this.driver[action]({
      rid: 'disk#1',
      values: { ...parseKeywords(this.driver.keywords, { ...this.texts, ...texts }), shared: false },
      host: this.host,
      signal: new AbortController().signal,
      array: () => this.array,
      pathsOfOthers: () => this.others,
      log: (message) => this.log.push(message),
      memo: keep('memo'),
      provisionMemo: keep('claims'),
    });
  }

  usage(pool, texts) {
    const values = parseKeywords(pool.keywords, { array: 'a', ...texts });
    return pool.usage({
      values,
      host: this.host,
      signal: new AbortController().signal,
      array: () => this.array,
    });
  }
}
