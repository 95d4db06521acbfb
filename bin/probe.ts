// Probes one address and prints the result. The daemon runs this in a network namespace that it cannot reach into.
import { text } from 'node:stream/consumers';
import type { ProbeAddress } from '../src/probes/address.js';
import { type AddressOptions, probeAddress } from '../src/probes/network.js';

const [address, options]: [ProbeAddress, AddressOptions] = JSON.parse(await text(process.stdin));
process.stdout.write(JSON.stringify(await probeAddress(address, options, new AbortController().signal)));
