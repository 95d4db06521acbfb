// Inserts rows at a steady rate at each host that takes them, and prints each that was acknowledged. It does not wait
// for a silent connection before it tries new ones, so TCP's own timeouts add nothing to a measured gap.
// Usage: node inserter-program.js INTERVAL-MS HOST...
import { setTimeout as pause } from 'node:timers/promises';
import pg from 'pg';

const [intervalMs, ...hosts] = process.argv.slice(2);
const DIAL_EVERY_MS = 50;
const PATIENCE_MS = 200;
const LOGIN_MS = 500;
const GIVE_UP_MS = 3000;
const READ_ONLY = '25006';

const now = () => Number(process.hrtime.bigint()) / 1e6;
const drop = (client) => client.connection.stream.destroy();
let rows = 0;

/** Gives the first connection that opens. */
async function dial(host) {
  let first;
  while (!first) {
    const timeouts = { connectionTimeoutMillis: GIVE_UP_MS, query_timeout: GIVE_UP_MS };
    const client = new pg.Client({ host, ...timeouts }).on('error', () => {});
    const onOpen = () => {
      if (first) drop(client);
      first ??= client;
    };
    const attempt = client.connect().then(onOpen, () => pause(DIAL_EVERY_MS));
    await Promise.race([attempt, pause(DIAL_EVERY_MS)]);
    // Once a server has answered, more logins would only slow this one down.
    if (!client.connection.stream.connecting) await Promise.race([attempt, pause(LOGIN_MS)]);
  }
  return first;
}

/** Whether the connection is still of use. */
async function insert(client) {
  const [row, askedAt] = [++rows, now()];
  try {
    await client.query(`insert into entries values (${row})`);
    console.log(JSON.stringify({ row, askedAt, at: now() }));
    return true;
  } catch (error) {
    return error.code === READ_ONLY;
  }
}

async function keepInserting(host) {
  for (;;) {
    const client = await dial(host);
    let turn = insert(client);
    while (await Promise.race([turn, pause(PATIENCE_MS, false)])) {
      await pause(Number(intervalMs));
      turn = insert(client);
    }
    void turn.then(() => drop(client));
  }
}

await Promise.all(hosts.map(keepInserting));
