import type { Observation } from './observation.js';

/** What a `volume` resource asks of its Volume. */
export interface VolumeRequest {
  name: string;
  pool?: string;
  /** The pool that this resource had its volume from before, whose data a new Volume is to find again. */
  formerPool?: string;
  type?: string;
  /** In bytes, and as it was written. */
  size?: { bytes: number; text: string };
  access: string;
  format: boolean;
  shared: boolean;
  volatile: boolean;

  nodes?: string[];
  mnt?: string;
  fs_type?: string;
  mkfs_opt?: string;
  create_opt?: string;
}

/** A resource's way to the Volumes of its namespace, on this node. */
export interface VolumeAccess {
  /** Creates the Volume, or brings it in line, and makes the object one of its consumers. Gives its pool. */
  declare(request: VolumeRequest, signal: AbortSignal): Promise<string | undefined>;
  /** Takes the object off its consumers. */
  renounce(name: string): Promise<void>;
  /** Resolves once it is up here. It stays up until it is let go. */
  hold(name: string, signal: AbortSignal): Promise<void>;
  /** Resolves once it is down here, unless something else keeps it up. */
  letGo(name: string, signal: AbortSignal): Promise<void>;
  /** Whether the Volume has been made anew, and so is no longer held. */
  hasForgotten(name: string): boolean;
  /** Nothing if it has no instance here. */
  observe(name: string): Observation | undefined;
  watch(name: string, onChange: () => void): () => void;
}
