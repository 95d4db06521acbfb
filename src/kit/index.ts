// What `kedge/controller` exports. Programs that use it must keep working in every later release.

export * as z from 'zod';
export { type DefinedKind, defineKind, type KindOptions } from './define-kind.js';
export type { Context, Declaration } from './kit-pass.js';
export type { ObjectOf, Result } from './reconciler.js';
export { type ControllerOptions, runController } from './run-controller.js';
