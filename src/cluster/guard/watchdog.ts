import {
  closeSync,
  constants,
  existsSync,
  openSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import type { Logger } from 'pino';
import type { Member, WatchdogSetting } from '../../../crds/membership.js';
import { messageOf } from '../../errors.js';
import type { Processes } from '../../host/process/processes.js';
import { replaceFile } from '../../host/system/files.js';
import { bootFolder, type Paths } from '../../host/system/paths.js';
import { readState, serializeState } from '../../host/system/state-file.js';
import { requireTool } from '../../host/system/tools.js';
import { sameJson } from '../../util/records.js';
import { monotonicNow } from '../../util/time.js';

/** Any byte feeds the device. This one, written last before a close, stops it. */
const [FOOD, MAGIC_CLOSE] = ['.', 'V'];
const RETRY_MS = 10_000;
const SET_TIMEOUT_MS = 5000;

interface Armed {
  setting: WatchdogSetting;
  /** As the device has confirmed it. A named pipe, with which to rehearse, has none. */
  timeoutMs?: number;
}

/** Only a kernel with CONFIG_WATCHDOG_SYSFS tells. Merely opening such a device dooms a host that stops feeding it. */
function isUnstoppable(device: string): boolean {
  const name = basename(realpathSync(device)).replace(/^watchdog$/, 'watchdog0');
  const flag = `/sys/class/watchdog/${name}/nowayout`;
  return existsSync(flag) && readFileSync(flag, 'latin1').trim() === '1';
}

export interface WatchdogFacts {
  member: Member | undefined;
  mayRun: boolean;
  /** Whether nothing exclusive runs or can start. It is asked only when the answer matters. */
  isClear(): boolean;
}

/**
 * Feeds the device while the node may run exclusive instances. The others take over after the time that
 * the membership gives for it, so nothing exclusive starts, and it is not let go, unless that time holds.
 */
export class Watchdog {
  /** The device runs on when a guard dies, and this tells the next one. */
  readonly #file: string;
  #armed: Armed | undefined;
  #descriptor: number | undefined;
  #fault: { message: string; setting: WatchdogSetting | undefined; retryAt: number } | undefined;
  #isArming = false;

  constructor(
    paths: Paths,
    private readonly processes: Processes,
    private readonly log: Logger,
  ) {
    this.#file = join(bootFolder(paths), 'watchdog.armed');
    this.#armed = readState(this.#file);
  }

  /** What the membership is to say. */
  factsFor(member: Member | undefined): Pick<Member, 'watchdogMs' | 'watchdogFault'> {
    const wanted = member?.watchdog;
    if (!wanted) return { watchdogMs: undefined, watchdogFault: undefined };
    if (this.#fault) return { watchdogMs: undefined, watchdogFault: this.#fault.message };
    // It is disarmed only with nothing running, so what was promised then still holds.
    if (!this.#armed) return { watchdogMs: member.watchdogMs, watchdogFault: undefined };
    const isCurrent = sameJson(this.#armed.setting, wanted);
    return { watchdogMs: isCurrent ? this.#armed.timeoutMs : undefined, watchdogFault: undefined };
  }

  /** Whether the device does what the membership says of it. */
  isAsPromised(member: Member | undefined): boolean {
    return member?.watchdogMs === undefined || member.watchdogMs === this.#armed?.timeoutMs;
  }

  /** Call it at least once a keepalive. */
  tend({ member, mayRun, isClear }: WatchdogFacts): void {
    const wanted = member?.watchdog;
    if (!sameJson(this.#fault?.setting, wanted)) this.#fault = undefined;
    if (!this.#armed) {
      if (wanted && mayRun) void this.#arm(wanted);
      return;
    }
    const isUnwanted = !sameJson(this.#armed.setting, wanted) && member?.watchdogMs === undefined;
    if (mayRun ? isUnwanted : isClear()) this.disarm();
    else if (mayRun) this.#write(FOOD);
  }

  disarm(): void {
    // One that is no longer wanted and cannot be opened would otherwise hold up its successor.
    if (!this.#armed || (!this.#write(MAGIC_CLOSE) && this.#descriptor !== undefined)) return;
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
    [this.#armed, this.#descriptor] = [undefined, undefined];
    rmSync(this.#file, { force: true });
    this.log.info('the watchdog is disarmed');
  }

  #write(byte: string): boolean {
    const setting = this.#armed?.setting;
    try {
      this.#descriptor ??= openSync(setting?.device ?? '', constants.O_WRONLY | constants.O_NONBLOCK);
      writeSync(this.#descriptor, byte);
      this.#fault = undefined;
      return true;
    } catch (error) {
      this.#fail(error, setting);
      return false;
    }
  }

  async #arm(setting: WatchdogSetting): Promise<void> {
    if (this.#isArming || monotonicNow() < (this.#fault?.retryAt ?? 0)) return;
    this.#isArming = true;
    try {
      const armed: Armed = { setting, timeoutMs: await this.#setTimeout(setting) };
      replaceFile(this.#file, serializeState(armed));
      this.#armed = armed;
      if (this.#write(FOOD)) this.log.info(armed, 'the watchdog is armed');
      else this.disarm();
    } catch (error) {
      this.#fail(error, setting);
    } finally {
      this.#isArming = false;
    }
  }

  /** Node has no ioctl. The device may round the time, so its answer counts. */
  async #setTimeout({ device, timeoutMs }: WatchdogSetting): Promise<number | undefined> {
    const found = statSync(device, { throwIfNoEntry: false });
    if (found?.isFIFO()) return undefined;
    if (!found) throw new Error(`there is no ${device}; load its driver, or the module softdog`);
    if (!found.isCharacterDevice()) throw new Error(`${device} is not a watchdog device`);
    if (isUnstoppable(device))
      throw new Error(`${device} could never be disarmed; load its driver with nowayout=0`);
    const argv = [requireTool('wdctl'), '--settimeout', String(Math.ceil(timeoutMs / 1000)), device];
    const { stdout, stderr } = await this.processes.capture(
      { argv, env: { LC_ALL: 'C' } },
      AbortSignal.timeout(SET_TIMEOUT_MS),
    );
    const seconds = /has been set to (\d+) second/.exec(stdout)?.[1];
    if (!seconds) throw new Error(`cannot set the timeout of ${device}: ${stderr.trim().split('\n')[0]}`);
    if (/^ALARMONLY\s/m.test(stdout))
      throw new Error(`${device} only raises an alarm, and does not reset the host`);
    if (!/^MAGICCLOSE\s/m.test(stdout))
      throw new Error(`${device} lacks magic close, so it would stop if the guard were killed`);
    return Number(seconds) * 1000;
  }

  #fail(error: unknown, setting: WatchdogSetting | undefined): void {
    const message = messageOf(error);
    if (this.#fault?.message !== message) this.log.error(`the watchdog does not work: ${message}`);
    this.#fault = { message, setting, retryAt: monotonicNow() + RETRY_MS };
  }
}
