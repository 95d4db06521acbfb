import type { SourceDocument } from '../manifest/document.js';
import { reportLeftOut } from './convert/audit.js';
import { reportLeaks } from './convert/leaks.js';
import { convertServices } from './convert/service.js';
import { type ConvertOptions, Stack } from './convert/stack.js';
import { loadProject, type ProjectOptions } from './project.js';
import type { Report } from './report.js';

/** The manifests of a Compose project, not yet validated. There are none if the report has errors. */
export function importProject(options: ProjectOptions & ConvertOptions, report: Report): SourceDocument[] {
  const project = report.attempt(() => loadProject(options, report));
  if (!project) return [];
  const stack = new Stack(project, options, report);
  convertServices(stack);
  // After a fault, much is unread only because its conversion was cut short.
  if (!report.hasErrors) report.attempt(() => reportLeftOut(stack));
  reportLeaks(stack);
  return report.hasErrors ? [] : stack.documents;
}
