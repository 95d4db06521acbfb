import { BinaryReader } from '@bufbuild/protobuf/wire';
import type { Server } from '@grpc/grpc-js';
import { ReflectionService } from '@grpc/reflection';
import { HealthImplementation } from 'grpc-health-check';
import { DESCRIPTOR_SET } from '../gen/descriptors.js';

/** The files of a FileDescriptorSet, which has no other field. */
function descriptorFiles(): Buffer[] {
  const reader = new BinaryReader(Buffer.from(DESCRIPTOR_SET, 'base64'));
  const files: Buffer[] = [];
  while (reader.pos < reader.len) {
    reader.tag();
    files.push(Buffer.from(reader.bytes()));
  }
  return files;
}

/** Health and reflection. They need no credential, as they tell only what `proto/` does. */
export function addStandardServices(server: Server): void {
  new HealthImplementation({ '': 'SERVING' }).addToServer(server);
  // buf's descriptors are exact, where those that the proto loader derives lose their imports.
  const definition = {
    kedge: { fileDescriptorProtos: descriptorFiles() },
  } as unknown as ConstructorParameters<typeof ReflectionService>[0];
  new ReflectionService(definition).addToServer(server);
}
