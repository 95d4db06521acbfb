import { createHmac } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { KedgeError, messageOf } from '../errors.js';
import type { Processes } from '../host/process/processes.js';
import { describeExit } from '../host/process/spawn.js';
import { oneLine, shorten } from '../util/text.js';
import { withDeadline } from '../util/time.js';
import { VERSION } from '../version.js';
import { type Batch, render, summaryOf } from './formats.js';
import type { Receiver, WebhookReceiver } from './receiver.js';
import type { NotifierSettings } from './settings.js';

const LONGEST_QUOTE = 200;

function quote(text: string): string {
  const line = shorten(oneLine(text.replace(/\p{Cc}/gu, ' ')), LONGEST_QUOTE);
  return line && `: ${line}`;
}

async function startOf(response: IncomingMessage): Promise<string> {
  for await (const chunk of response) return String(chunk);
  return '';
}

/** It follows no redirect, which could take the notices and their credentials elsewhere. */
async function post(
  { url, signingKey, authorization, ca, hasSecret }: WebhookReceiver,
  { contentType, body }: ReturnType<typeof render>,
  signal: AbortSignal,
): Promise<void> {
  const { request } = await (url.protocol === 'https:' ? import('node:https') : import('node:http'));
  const headers = {
    'content-type': contentType,
    'user-agent': `kedge/${VERSION}`,
    ...(authorization && { authorization }),
    ...(signingKey && {
      'x-kedge-signature': `sha256=${createHmac('sha256', signingKey).update(body).digest('hex')}`,
    }),
  };
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    request(url, { method: 'POST', headers, ca, signal, agent: false }, resolve)
      .on('error', reject)
      .end(body),
  );
  const { statusCode = 0 } = response;
  const isTaken = statusCode >= 200 && statusCode < 300;
  // An error page may repeat the address or the credentials, in any spelling.
  const answer = isTaken || hasSecret ? '' : await startOf(response);
  response.destroy();
  if (!isTaken) throw new Error(`it answered ${statusCode}${quote(answer)}`);
}

/** Throws `precondition` with the cause, unless the receiver has taken the batch. */
export async function deliver(
  batch: Batch,
  receiver: Receiver,
  { format, timeoutMs }: NotifierSettings,
  { processes, signal: parent }: { processes: Processes; signal: AbortSignal },
): Promise<void> {
  const content = render(batch, format);
  await withDeadline(timeoutMs, parent, async (signal) => {
    try {
      if (receiver.type === 'webhook') return await post(receiver, content, signal);
      const env = { KEDGE_SUMMARY: summaryOf(batch) };
      const exit = await processes.capture({ argv: receiver.argv, env, input: content.body }, signal);
      if (exit.code !== 0) throw new Error(`it ${describeExit(exit)}${quote(exit.stderr || exit.stdout)}`);
    } catch (error) {
      parent.throwIfAborted();
      const where = receiver.type === 'webhook' ? receiver.url.host : 'the command';
      throw new KedgeError(
        'precondition',
        `cannot deliver to ${where}: ${messageOf(signal.reason ?? error)}`,
      );
    }
  });
}
