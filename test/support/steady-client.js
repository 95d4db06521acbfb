// Asks a URL for as long as it runs, over new and over kept connections, and prints a line for each answer. Its
// requests are POSTs, which no proxy may repeat, so a retry hides no failure.
import { Agent, request } from 'node:http';

function ask(agent) {
  return new Promise((resolve) => {
    const failed = (error) => resolve(`failed ${error.message}`);
    const asking = request(process.argv[2], { method: 'POST', agent, timeout: 60_000 }, (response) => {
      let body = '';
      response.on('data', (chunk) => {
        body += chunk;
      });
      response
        .on('end', () => resolve(`${response.statusCode} ${body.trim().split('\n')[0]}`))
        .on('error', failed);
    });
    asking.on('error', failed).on('timeout', () => asking.destroy(new Error('no answer')));
    asking.end();
  });
}

await Promise.all(
  [false, new Agent({ keepAlive: true })].map(async (agent) => {
    for (;;) process.stdout.write(`${await ask(agent)}\n`);
  }),
);
