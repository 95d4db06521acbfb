#!/usr/bin/env node
import { launch } from '../src/cli/launcher.js';

launch(new URL('program.js', import.meta.url));
