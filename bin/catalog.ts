import { Catalog } from '../src/config/catalog.js';
import { DRIVERS } from '../src/drivers/registry.js';

export const catalog = new Catalog(DRIVERS);
