/** Suggests the word that a misspelt one was meant to be. */
import distance from "damerau-levenshtein"

const normalize = (word: string): string => word.toLowerCase().replace(/[-_\s]/g, "")

/** The known word that `word` is probably a typo for: one edit away, or two from a long word. */
export const nearest = (word: string, known: Iterable<string>): string | undefined => {
  const typed = normalize(word)
  return Array.from(known)
    .filter((candidate) => Math.abs(normalize(candidate).length - typed.length) <= 2)
    .map((candidate) => ({ candidate, edits: distance(typed, normalize(candidate)).steps }))
    .filter(({ candidate, edits }) => edits <= (normalize(candidate).length < 10 ? 1 : 2))
    .sort((a, b) => a.edits - b.edits)[0]?.candidate
}

/** The end of a message about an unknown word. */
export const advice = (word: string, known: ReadonlyArray<string>): string => {
  const guess = nearest(word, known)
  if (guess !== undefined) return `did you mean "${guess}"?`
  return known.length === 0 ? "there is none" : `expected one of ${known.join(", ")}`
}
