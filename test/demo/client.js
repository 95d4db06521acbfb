// Asks for a URL at a steady rate, and prints the time and the text of each answer. It does not wait for one
// request before the next, so a request that hangs adds nothing to a measured gap.
import { get } from 'node:http';

const [url, intervalMs] = process.argv.slice(2);
const PATIENCE_MS = 2000;

setInterval(() => {
  get(url, { agent: false, signal: AbortSignal.timeout(PATIENCE_MS) }, (response) => {
    let text = '';
    response.on('data', (part) => {
      text += part;
    });
    response.on('end', () => console.log(JSON.stringify({ at: performance.now(), text })));
  }).on('error', () => {});
}, Number(intervalMs));
