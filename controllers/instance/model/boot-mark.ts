import { crc32 } from 'node:zlib';

/** A boot's id in short, as every instance's report carries it. */
export const bootMarkOf = (bootId: string): string => crc32(bootId).toString(36);
