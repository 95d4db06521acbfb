import type { ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { constants } from 'node:os';
import { createInterface } from 'node:readline';
import { KedgeError } from '../../errors.js';
import { markFor } from '../system/marks.js';
import { bootId, type ProcessInfo } from '../system/procfs.js';
import { findTool, requireTool } from '../system/tools.js';
import type { ExitWatcher } from './exit-watcher.js';
import { baseEnvironment, type Command, type Exit, invocationOf, spawnCommand } from './spawn.js';

/** The numbers of two system calls. Perl's POSIX module has `setsid`, but makes each fork a sixth dearer. */
const CALLS = (
  { x64: [302, 112], arm64: [261, 157] } as Partial<Record<string, [prlimit: number, setsid: number]>>
)[process.arch];
/** A spawner that owes an answer and is silent for this long is frozen. */
const SILENCE_MS = 30_000;
/** It is asked this often even with nothing to start, as a frozen one would tell of no exit. */
const PING_MS = 10_000;

/**
 * A request is a length and then fields that NULs part. It is answered in order, by `+ PID START_TIME` or
 * `! ERROR`, and `- PID WAIT_STATUS` follows when that process ends. Nothing is started once the daemon has gone.
 */
const PROGRAM = String.raw`# Kedge's spawner
my ($daemon, $PRLIMIT, $SETSID) = map { 0 + $_ } @ARGV;
my ($CLONE3, $CLONE_INTO_CGROUP, $SIGCHLD, $RLIMIT_LOCKS, $WNOHANG, $input) = (435, 1 << 33, 17, 10, 1, '');
sub become {
  my ($cgroup, $log, $cwd, $umask, $mark, $count, @words) = @_;
  my @argv = splice @words, 0, $count;
  syscall $SETSID;
  open STDIN, '<', '/dev/null';
  open STDOUT, '>>', $log or open STDOUT, '>', '/dev/null';
  open STDERR, '>&', STDOUT;
  if (length $cgroup) {
    my $procs;
    open $procs, '>', "$cgroup/cgroup.procs" and syswrite $procs, 0
      or print(STDERR "cannot join $cgroup: $!\n"), exit 126;
  }
  umask $umask if length $umask;
  my $limits = pack 'Q2';
  syscall $PRLIMIT, 0, $RLIMIT_LOCKS, 0, $limits;
  substr($limits, 0, 8) = pack 'Q', $mark;
  syscall $PRLIMIT, 0, $RLIMIT_LOCKS, $limits, 0;
  for (@words) { /^(.*?)=(.*)/s ? ($ENV{$1} = $2) : delete $ENV{$_} }
  chdir $cwd and exec { $argv[0] } @argv;
  print STDERR "cannot run $argv[0] in $cwd: $!\n";
  exit 127;
}
# Joining a cgroup later makes the child wait for the kernel for milliseconds. This needs Linux 5.7 and v2.
sub fork_into {
  my $folder;
  length $_[0] and open $folder, '<', $_[0] or return -1;
  my $options = pack 'Q11', $CLONE_INTO_CGROUP, 0, 0, 0, $SIGCHLD, 0, 0, 0, 0, 0, fileno $folder;
  return syscall $CLONE3, $options, length $options;
}
sub start {
  getppid == $daemon or exit;
  length $_[0] or return '! nothing to start';
  my ($cgroup, @request) = split /\0/, shift, -1;
  my $pid = fork_into($cgroup);
  if ($pid >= 0) { $cgroup = '' } else { $pid = fork // return "! $!" }
  become($cgroup, @request) unless $pid;
  open my $stat, '<', "/proc/$pid/stat";
  return "+ $pid " . (split ' ', <$stat> =~ s/.*\) //sr)[19];
}
# The handler only ends the wait below. One that comes just before the wait is made up for by its timeout.
$SIG{CHLD} = sub {};
while (1) {
  while ((my $pid = waitpid -1, $WNOHANG) > 0) { syswrite STDOUT, "- $pid $?\n" }
  my $size = length $input < 4 ? ~0 : 4 + unpack 'N', $input;
  if (length $input >= $size) {
    syswrite STDOUT, start(substr substr($input, 0, $size, ''), 4) . "\n";
  } elsif (select(my $ready = "\1", undef, undef, 1) > 0) {
    sysread STDIN, $input, 65536, length $input or exit;
  }
}`;

const OWN_VARIABLES = { LC_ALL: 'C', PERL_UNICODE: '0' };

/** What turns the spawner's environment into this one: `NAME=value` to set, and `NAME` to remove. */
function changesFor(env: NodeJS.ProcessEnv): string[] {
  const base = baseEnvironment();
  const changes = Object.keys(OWN_VARIABLES);
  for (const name in base) if (env[name] === undefined) changes.push(name);
  for (const name in env) {
    const value = env[name];
    if (value !== undefined && (value !== base[name] || name in OWN_VARIABLES))
      changes.push(`${name}=${value}`);
  }
  return changes;
}

export interface Started {
  info: ProcessInfo;
  exited: Promise<Exit>;
}

function exitFrom(waitStatus: number): Exit {
  const number = waitStatus & 0x7f;
  if (number === 0) return { code: waitStatus >> 8, signal: null };
  const [name = `signal ${number}`] =
    Object.entries(constants.signals).find(([, its]) => its === number) ?? [];
  return { code: null, signal: name as NodeJS.Signals };
}

/**
 * Starts processes through one small child. A fork of the daemon takes longer the more memory it has, and
 * blocks it meanwhile. Perl also sets the mark itself, which saves each process the exec of `prlimit`.
 */
export class Spawner {
  #child: ChildProcess | undefined;
  #silence: NodeJS.Timeout | undefined;
  readonly #unanswered: ((answer: Started | string) => void)[] = [];
  readonly #living = new Map<number, { info: ProcessInfo; end(exit: Exit): void }>();

  constructor(private readonly exits: ExitWatcher) {}

  static get isPossible(): boolean {
    return CALLS !== undefined && findTool('perl') !== undefined;
  }

  /** Like `spawnCommand`, with no input and with all output appended to a file. */
  start(command: Command, log: string, mark: string): Promise<Started> {
    const { containing = '', limiting } = command.cgroups ?? {};
    const { argv, env, cwd } = invocationOf({ ...command, cgroups: { limiting } }, mark, {
      setsMarkLimit: false,
    });
    const fields = [
      containing,
      log,
      cwd,
      `${command.umask ?? ''}`,
      mark,
      `${argv.length}`,
      ...argv,
      ...changesFor(env),
    ];
    const cannotRun = (why: string) =>
      new KedgeError('precondition', `cannot run ${command.argv[0]}: ${why}`);
    if (fields.some((field) => field.includes('\0')))
      throw cannotRun('an argument or a variable holds a NUL');
    return new Promise((resolve, reject) => {
      this.#ask(fields, (answer) =>
        typeof answer === 'string' ? reject(cannotRun(answer)) : resolve(answer),
      );
    });
  }

  #ask(fields: string[], onAnswer: (answer: Started | string) => void): void {
    const request = Buffer.from(`SIZE${fields.join('\0')}`);
    request.writeUInt32BE(request.length - 4);
    this.#child ??= this.#launch();
    this.#child.stdin?.write(request);
    this.#silence ??= setTimeout(() => this.#child?.kill('SIGKILL'), SILENCE_MS);
    this.#unanswered.push(onAnswer);
  }

  #launch(): ChildProcess {
    const argv = [requireTool('perl'), '-e', PROGRAM, ...[process.pid, ...(CALLS ?? [])].map(String)];
    // Without a mark of its own it would have the daemon's, and bring all its children into that family.
    const { child, exited } = spawnCommand(
      { argv, env: OWN_VARIABLES },
      ['pipe', 'pipe', 'ignore'],
      markFor(randomUUID()),
    );
    exited.catch(() => {});
    child.stdin?.on('error', () => {});
    if (child.stdout) createInterface({ input: child.stdout }).on('line', (line) => this.#onLine(line));
    const pings = setInterval(() => this.#ask([], () => {}), PING_MS).unref();
    return child.once('close', () => {
      clearInterval(pings);
      this.#onClose();
    });
  }

  #onLine(line: string): void {
    const [sign, ...words] = line.split(' ');
    const [pid = 0, figure = 0] = words.map(Number);
    if (sign === '-') {
      this.#living.get(pid)?.end(exitFrom(figure));
      this.#living.delete(pid);
      return;
    }
    this.#unanswered.shift()?.(sign === '+' ? this.#follow(pid, figure) : words.join(' '));
    if (this.#unanswered.length > 0) this.#silence?.refresh();
    else this.#endSilence();
  }

  #follow(pid: number, startTime: number): Started {
    const parent = this.#child?.pid ?? 0;
    const info = { pid, startTime, bootId: bootId(), parent, session: pid, isZombie: false };
    return { info, exited: new Promise((end) => this.#living.set(pid, { info, end })) };
  }

  /** Its children live on, and how they end will not be known. */
  #onClose(): void {
    this.#child = undefined;
    this.#endSilence();
    for (const settle of this.#unanswered.splice(0)) settle('the spawner has ended');
    for (const { info, end } of this.#living.values())
      this.exits.watch(info, () => end({ code: null, signal: null }));
    this.#living.clear();
  }

  #endSilence(): void {
    clearTimeout(this.#silence);
    this.#silence = undefined;
  }
}
