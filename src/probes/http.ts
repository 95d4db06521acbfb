import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { authorityOf, type ProbeAddress } from './address.js';
import { failed, PASSED, type ProbeResult } from './probe.js';
import { type Exchange, failureOf } from './tcp.js';

// Only a status line is needed, and with node:http a thousand probes cost more than their share of a core.

const MOST_BYTES = 16 * 1024;
/** The status decides. The body is read so that the server can finish, and to be quoted, but it may never end. */
const BODY_MS = 50;

/** Each read is used up at once, so all probes share one buffer. A stream would allocate 64 KiB for each. */
const readBuffer = Buffer.alloc(MOST_BYTES);

function open({ scheme, host, port }: ProbeAddress, onText: (text: string) => void, hostName = host): Socket {
  const callback = (bytes: number): boolean => {
    onText(readBuffer.toString('latin1', 0, bytes));
    return true;
  };
  if (scheme === 'http') return connect({ host, port, onread: { buffer: readBuffer, callback } });
  const name = hostName.replace(/:\d+$/, '');
  // A certificate names the service, and not the one instance that is asked here.
  const servername = isIP(hostName) || isIP(name) || name.startsWith('[') ? undefined : name;
  return connectTls({ host, port, servername, rejectUnauthorized: false })
    .setEncoding('latin1')
    .on('data', onText);
}

function requestFor(address: ProbeAddress, hostName = authorityOf(address)): string {
  const { path, auth } = address;
  const login = auth ? `Authorization: Basic ${Buffer.from(auth).toString('base64')}\r\n` : '';
  return `GET ${path} HTTP/1.1\r\nHost: ${hostName}\r\nUser-Agent: kedge-probe\r\nAccept: */*\r\n${login}Connection: close\r\n\r\n`;
}

/** Without the interim answers, such as 103, that have come before it. */
const finalAnswer = (received: string): string =>
  received.replace(/^(HTTP\/1\.[01] 1\d\d.*?\r?\n\r?\n)+/s, '');

const statusOf = (answer: string): number | undefined =>
  Number(/^HTTP\/1\.[01] ([2-9]\d\d)\s/.exec(answer)?.[1]) || undefined;

function withoutChunkSizes(body: string): string {
  const sizeLine = /([\da-f]+)[^\n]*\n/iy;
  let text = '';
  for (let line = sizeLine.exec(body); line; line = sizeLine.exec(body)) {
    const end = sizeLine.lastIndex + Number.parseInt(line[1] ?? '', 16);
    text += body.slice(sizeLine.lastIndex, end);
    sizeLine.lastIndex = end + '\r\n'.length;
  }
  return text;
}

/** `answer` has one character for each byte. */
function resultOf(answer: string): ProbeResult {
  const status = statusOf(answer);
  if (!status)
    return failed(answer ? 'gave an answer that is not HTTP/1' : 'closed the connection without an answer');
  if (status < 400) return PASSED;
  const [, head = '', body = ''] = /^(.*?)\r?\n\r?\n(.*)$/s.exec(answer) ?? [];
  const bytes = /^transfer-encoding:.*chunked/im.test(head) ? withoutChunkSizes(body) : body;
  return failed(`answered ${status}`, Buffer.from(bytes, 'latin1').toString());
}

/** Each probe has a connection of its own, as a kept one would outlive the listener. */
export const overHttp =
  (address: ProbeAddress, hostName: string | undefined): Exchange =>
  (answer) => {
    let received = '';
    let timer: NodeJS.Timeout | undefined;
    const conclude = (): void => answer(resultOf(finalAnswer(received.slice(0, MOST_BYTES))));
    const onText = (text: string): void => {
      received += text;
      if (received.length >= MOST_BYTES) conclude();
      else if (!timer && statusOf(finalAnswer(received))) timer = setTimeout(conclude, BODY_MS);
    };
    const socket = open(address, onText, hostName);
    socket.on('end', conclude).on('error', (error) => (timer ? conclude() : answer(failureOf(error))));
    socket.write(requestFor(address, hostName));
    return () => {
      clearTimeout(timer);
      socket.destroy();
    };
  };
