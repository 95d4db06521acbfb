#!/usr/bin/env node
import { main } from '../src/cli/main.js';

await main(process.argv, {
  loadCatalog: async () => (await import('./catalog.js')).catalog,
  startDaemon: async (options) => (await import('./daemon.js')).startKedgeDaemon(options),
});
