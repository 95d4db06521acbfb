import { bytesOf, isV6 } from '../../util/ip/address.js';

// ARP as in RFC 826 and 5227, and neighbour discovery as in RFC 4861 and 4862.

/** What the kernel needs to put an Ethernet header on. */
export interface Packet {
  etherType: number;
  to: Buffer;
  payload: Buffer;
}

const hex = (text: string): Buffer => Buffer.from(text.replace(/[: ]/g, ''), 'hex');
const macText = (bytes: Buffer): string => bytes.toString('hex').replace(/..(?!$)/g, '$&:');

const ARP_FOR_IPV4 = hex('0001 0800 06 04');
const ARP_REQUEST = hex('0001');
const ICMPV6 = 58;
const SOLICITATION = 135;
const ADVERTISEMENT = 136;
const ROUTER_FLAG = 0x80;
const OVERRIDE_FLAG = 0x20;
const TARGET_MAC_OPTION = 2;

function arpRequest(mac: string, sender: Buffer, target: Buffer): Packet {
  const payload = Buffer.concat([ARP_FOR_IPV4, ARP_REQUEST, hex(mac), sender, Buffer.alloc(6), target]);
  return { etherType: 0x0806, to: Buffer.alloc(6, 0xff), payload };
}

function checksum(bytes: Buffer): number {
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 2) sum += bytes.readUInt16BE(at);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return ~sum & 0xffff;
}

function discovery(source: Buffer, group: Buffer, message: Buffer): Packet {
  const pseudoHeader = Buffer.concat([source, group, Buffer.from([0, message.length, 0, ICMPV6])]);
  message.writeUInt16BE(checksum(Buffer.concat([pseudoHeader, message])), 2);
  const header = Buffer.from([0x60, 0, 0, 0, 0, message.length, ICMPV6, 255]);
  return {
    etherType: 0x86dd,
    to: Buffer.concat([hex('3333'), group.subarray(12)]),
    payload: Buffer.concat([header, source, group, message]),
  };
}

const messageHead = (type: number, flags = 0): Buffer => Buffer.from([type, 0, 0, 0, flags, 0, 0, 0]);

/** Asks who has the address. It names no sender, so it changes nobody's neighbour table. */
export function probePacket(address: string, mac: string): Packet {
  const target = bytesOf(address);
  if (!isV6(address)) return arpRequest(mac, Buffer.alloc(4), target);
  const group = Buffer.concat([bytesOf('ff02::1:ff00:0').subarray(0, 13), target.subarray(13)]);
  return discovery(Buffer.alloc(16), group, Buffer.concat([messageHead(SOLICITATION), target]));
}

/** Tells every neighbour that the address is now at `mac`. */
export function announcementPacket(address: string, mac: string, isRouter: boolean): Packet {
  const target = bytesOf(address);
  if (!isV6(address)) return arpRequest(mac, target, target);
  const head = messageHead(ADVERTISEMENT, OVERRIDE_FLAG | (isRouter ? ROUTER_FLAG : 0));
  const option = Buffer.concat([Buffer.from([TARGET_MAC_OPTION, 1]), hex(mac)]);
  return discovery(target, bytesOf('ff02::1'), Buffer.concat([head, target, option]));
}

/** The address that the sender of an ARP packet or a neighbour advertisement says it has. */
export function claimIn(message: Buffer): { address: Buffer; mac?: string } | undefined {
  if (message.length < 24) return undefined;
  if (message.subarray(0, 6).equals(ARP_FOR_IPV4))
    return { address: message.subarray(14, 18), mac: macText(message.subarray(8, 14)) };
  if (message[0] !== ADVERTISEMENT) return undefined;
  const hasMac = message.length >= 32 && message[24] === TARGET_MAC_OPTION;
  return { address: message.subarray(8, 24), mac: hasMac ? macText(message.subarray(26, 32)) : undefined };
}
