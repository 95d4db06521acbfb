import { createInterface } from 'node:readline';
import type { Writable } from 'node:stream';
import { messageOf } from '../../errors.js';
import { spawnCommand } from '../process/spawn.js';
import { requireTool } from '../system/tools.js';
import type { Packet } from './packets.js';

/**
 * Node has no packet sockets. `arping` would cost a fork for each packet, counts in whole seconds and knows
 * no IPv6. So this program holds the sockets, and does nothing else. It sends each line `INDEX TYPE TO
 * PAYLOAD` and answers `=` or `=ERROR`; a blank line is only answered. For two seconds after a line, it
 * prints the ARP packets and neighbour advertisements that arrive. It ends with its input.
 */
const PROGRAM = String.raw`# Kedge's packet relay
use Socket; $| = 1;
my ($AF_PACKET, $ICMPV6, $ICMP6_FILTER, $input, $until) = (17, 58, 1, '', 0);
socket(my $link, $AF_PACKET, SOCK_DGRAM, unpack('S', pack('n', 0x0806))) or die "$!\n";
my @sockets = ($link);
if (socket(my $icmp, AF_INET6, SOCK_RAW, $ICMPV6)) {
  setsockopt($icmp, $ICMPV6, $ICMP6_FILTER, pack('L8', (~0) x 4, ~(1 << 136 % 32), (~0) x 3));
  push @sockets, $icmp;
}
my $all = ''; vec($all, fileno($_), 1) = 1 for \*STDIN, @sockets;
while (1) {
  next if select(my $ready = $all, undef, undef, undef) < 1;
  for my $socket (@sockets) {
    for (1 .. 1000) {
      defined recv($socket, my $message, 64, MSG_DONTWAIT) or last;
      print unpack('H*', $message), "\n" if time <= $until;
    }
  }
  next unless vec($ready, 0, 1);
  sysread(STDIN, $input, 4096, length $input) or exit;
  $until = time + 2;
  while ($input =~ s/^(.*)\n//) {
    my ($index, $type, $to, $payload) = split ' ', $1;
    my $peer = pack('S n i S C C H16', $AF_PACKET, $type, $index, 0, 0, 6, $to);
    print !$index || send($link, pack('H*', $payload), MSG_DONTWAIT, $peer) ? "=\n" : "=$!\n";
  }
}`;

/** Sends and receives link-level packets through one small child, which ends with the daemon. */
export class PacketRelay {
  #input: Writable | undefined;
  readonly #unanswered: ((failure: string) => void)[] = [];

  /** `entry` are the words that run a program in another network namespace. */
  constructor(
    private readonly onMessage: (message: Buffer) => void,
    private readonly entry: readonly string[] = [],
  ) {}

  close(): void {
    this.#input?.end();
  }

  send(linkIndex: number, { etherType, to, payload }: Packet): Promise<void> {
    return this.#ask(`${linkIndex} ${etherType} ${to.toString('hex')} ${payload.toString('hex')}`);
  }

  /** Resolves once all that has arrived so far has been passed on, however busy either process is. */
  catchUp(): Promise<void> {
    return this.#ask('');
  }

  #ask(line: string): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#input ??= this.#launch();
      this.#unanswered.push((failure) => (failure ? reject(new Error(failure)) : resolve()));
      this.#input?.write(`${line}\n`);
    });
  }

  #launch(): Writable | undefined {
    const { child, exited } = spawnCommand(
      { argv: [...this.entry, requireTool('perl'), '-e', PROGRAM], env: { LC_ALL: 'C' } },
      ['pipe', 'pipe', 'pipe'],
    );
    let complaint = '';
    exited.catch((error: unknown) => {
      complaint = messageOf(error);
    });
    child.stderr?.on('data', (text: Buffer) => {
      complaint = text.toString().trim();
    });
    child.once('close', () => {
      this.#input = undefined;
      for (const settle of this.#unanswered.splice(0)) settle(complaint || 'the packet relay has ended');
    });
    if (child.stdout) {
      createInterface({ input: child.stdout }).on('line', (line) => {
        if (line.startsWith('=')) this.#unanswered.shift()?.(line.slice(1));
        else this.onMessage(Buffer.from(line, 'hex'));
      });
    }
    return child.stdin?.on('error', () => {});
  }
}
