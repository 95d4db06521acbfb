import { onTestFinished } from 'vitest';
import { GUEST_NEEDS, guest } from './guest.js';
import { testNeeding } from './needs.js';
import { until } from './until.js';

export const SYSTEMD_NEEDS = [...GUEST_NEEDS, '/lib/systemd/systemd'];
export const systemdTest = testNeeding(...SYSTEMD_NEEDS);

// A systemd of its own, as the first process of a namespace, with no units but ours and those that order a boot and a shutdown.
export const BOOT_SYSTEMD = `
mkdir -p /run/units /run/none; rm -rf /etc/systemd/system/*
cp /lib/systemd/system/{local-fs,sysinit,basic,multi-user,shutdown,umount,final,poweroff}.target /run/units
cp /lib/systemd/system/systemd-poweroff.service /run/units
boot() {
  rm -rf /run/systemd
  container=guest SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/systemd/system:/run/units SYSTEMD_GENERATOR_PATH=/run/none \\
    unshare -pfm --mount-proc /lib/systemd/systemd --unit=multi-user.target --log-target=kmsg &
  host=$!
  until [ -S /run/systemd/private ]; do kill -0 $host; sleep 0.1; done
  init=$(tr -d ' ' </proc/$host/task/$host/children)
}
inside() { nsenter -t $init -p -m -r -w "$@"; }
kedge() { inside node $KEDGE "$@"; }
main_pid() { inside systemctl show --value --property=MainPID kedge; }
`;

// Runs the scripts that the test leaves in /mnt, one by one. A fork is dear in the guest, so it waits without one.
const SHELL = `
mkfifo /run/never; exec 9<>/run/never
kedge() { node $KEDGE "$@"; }
pause() { read -t $1 -u 9 || true; }
await() { local end=$((SECONDS + 150)); until "$@"; do ((SECONDS < end)) || exit 124; pause 0.5; done; }
has_script() { [[ -e /mnt/script$turn ]] && { read -r text </mnt/script$turn; [[ $text == '"'*'"' ]]; }; }
for ((turn = 1; ; turn++)); do
  until has_script; do pause 0.1; done
  [[ $text == '""' ]] && exit 0
  text=\${text:1:-1}
  printf -v script %b "\${text//%/\\\\x}"
  (set -e; eval "$script") >/mnt/stdout$turn 2>/mnt/stderr$turn
  echo $? >/mnt/code$turn
done
`;

/**
 * A guest that has booted systemd and stays up for the test. `units` are files for /etc/systemd/system, and
 * `stock` names those of Debian's that it has besides.
 */
export async function systemdGuest({ units = {}, stock = [] } = {}) {
  const machine = await guest();
  const files = Object.entries(units).map(
    ([name, text]) => `cat >'/etc/systemd/system/${name}' <<'END'\n${text}\nEND`,
  );
  const ended = machine.boot(`${BOOT_SYSTEMD}
${stock.map((name) => `cp /lib/systemd/system/${name} /run/units`).join('\n')}
${files.join('\n')}
cat >/run/shell.sh <<'END'${SHELL}END
rm -rf /var/log/journal
boot
inside bash /run/shell.sh`);
  let isOff = false;
  const off = ended.finally(() => {
    isOff = true;
  });
  off.catch(() => {});
  let turn = 0;
  onTestFinished(() => {
    machine.write(`script${++turn}`, '');
    return off;
  });

  /** Runs a script where systemd is the first process. */
  async function run(script) {
    const mine = ++turn;
    machine.write(`script${mine}`, encodeURIComponent(script));
    const read = (name) => machine.read(`${name}${mine}`);
    await until(() => isOff || read('code').endsWith('\n'), 300_000);
    if (isOff) await off;
    return { code: Number(read('code')), stdout: read('stdout'), stderr: read('stderr') };
  }

  /** Gives the output of a script that must succeed. */
  async function sh(script) {
    const { code, stdout, stderr } = await run(script);
    if (code !== 0) throw new Error(`${script}\nexited with ${code}\n${stdout}${stderr}`);
    return stdout.trim();
  }

  return { run, sh, write: machine.write };
}
