const normalize = (word: string): string => word.toLowerCase().replace(/[-_\s]/g, "")

/** Insertions, deletions, changes and swaps of neighbours. */
const distance = (a: string, b: string): number => {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)]
  for (let i = 1; i <= a.length; i++) {
    const above = rows[i - 1]!
    const row = rows[i] = [i]
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(above[j]! + 1, row[j - 1]! + 1, above[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1))
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        row[j] = Math.min(row[j]!, rows[i - 2]![j - 2]! + 1)
      }
    }
  }
  return rows[a.length]![b.length]!
}

/** The known word that `word` is probably a slip for: one edit away, or two from a long word. */
export const nearest = (word: string, known: Iterable<string>): string | undefined => {
  const typed = normalize(word)
  return Array.from(known)
    .filter((candidate) => Math.abs(normalize(candidate).length - typed.length) <= 2)
    .map((candidate) => ({ candidate, edits: distance(typed, normalize(candidate)) }))
    .filter(({ candidate, edits }) => edits <= (normalize(candidate).length < 10 ? 1 : 2))
    .sort((a, b) => a.edits - b.edits)[0]?.candidate
}

/** The end of a message about an unknown word. */
export const advice = (word: string, known: ReadonlyArray<string>): string => {
  const guess = nearest(word, known)
  if (guess !== undefined) return `did you mean "${guess}"?`
  return known.length === 0 ? "there is none" : `expected one of ${known.join(", ")}`
}
