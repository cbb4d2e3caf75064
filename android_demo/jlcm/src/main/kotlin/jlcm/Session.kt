package jlcm

/** Tracks what a decoder's state holds, so that each prompt pays only for what is new in it. */
internal class Session(
    private val decoder: Decoder,
    private val prefillChunk: Int,
    private val rewindsUntil: Int,
) {
    private val cached = mutableListOf<Int>()
    val tokens: List<Int> get() = cached

    /** Forgets what [prompt] does not start with, and returns its rest: one token at least. */
    fun rewindFor(prompt: List<Int>): List<Int> {
        val shared = cached.zip(prompt.dropLast(1)).takeWhile { (a, b) -> a == b }.size
        // State that has overwritten its past can only go on, or go back to the start.
        val kept = if (shared == cached.size || cached.size <= rewindsUntil) shared else 0
        cached.subList(kept, cached.size).clear()
        return prompt.drop(kept)
    }

    fun clear() = cached.clear()

    /** Appends [tokens], and returns the logits after the last, or null once [stopped]. */
    fun feed(tokens: List<Int>, stopped: () -> Boolean): FloatArray? {
        var logits: FloatArray? = null
        for (chunk in tokens.chunked(prefillChunk)) {
            if (stopped()) return null
            // A step that fails may have changed any of the state.
            logits = runCatching { step(chunk) }.onFailure { clear() }.getOrThrow()
            cached += chunk
        }
        return logits
    }

    private fun step(chunk: List<Int>): FloatArray {
        val logits = inRuntime { decoder.step(chunk, cached.size) }
        refuseIf(!logits.all { it.isFinite() }, "Export it with --kv-bits 32") {
            "The model overflowed on this text"
        }
        return logits
    }
}
