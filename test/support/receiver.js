import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { until } from './until.js';

export const notifier = (name, spec) => ({
  apiVersion: 'kedge/v1',
  kind: 'Notifier',
  metadata: { name },
  spec,
});

/** A webhook's other end. Set `answer` to make it fail; only what it has taken is in `deliveries`. */
export async function receiver() {
  const server = createServer(async (request, response) => {
    const body = await text(request);
    if (self.answer) return self.answer(request, response);
    self.deliveries.push({ headers: request.headers, path: request.url, body });
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  const self = {
    url: `http://127.0.0.1:${server.address().port}`,
    deliveries: [],
    /** Each once, in the order of its first delivery. */
    notices: () => [
      ...new Map(
        self.deliveries.flatMap(({ body }) => JSON.parse(body).notices).map((one) => [one.id, one]),
      ).values(),
    ],
    heard: () => self.notices().map(({ path, reason, state }) => `${path} ${reason} ${state}`),
    hears: (line) =>
      until(() => self.notices()[self.heard().lastIndexOf(line)]).catch((cause) => {
        throw new Error(`"${line}" is not among: ${self.heard().join('; ')}`, { cause });
      }),
  };
  return self;
}
