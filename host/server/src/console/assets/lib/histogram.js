/**
 * The value below which a share of a histogram lies, interpolated within its bucket.
 * The last bucket has no upper end, so it gives its lower one.
 * @param {number} share @param {number[]} buckets @param {number[]} bounds
 */
export function quantile(share, buckets, bounds) {
  let rank = share * buckets.reduce((sum, count) => sum + count, 0);
  for (const [index, count] of buckets.entries()) {
    if (count > 0 && rank <= count) {
      const lower = bounds[index - 1] ?? 0;
      return lower + ((bounds[index] ?? lower) - lower) * (rank / count);
    }
    rank -= count;
  }
  return null;
}
