// Spoil the records of a good campaign, to show that a rule of the checker can fail.

export const matches = (record, pattern) =>
  Object.entries(pattern).every(([field, wanted]) =>
    typeof wanted === 'function' ? wanted(record[field]) : record[field] === wanted,
  );
export const adding =
  (...more) =>
  (records) => [...records, ...more];
export const without = (pattern) => (records) => records.filter((record) => !matches(record, pattern));
