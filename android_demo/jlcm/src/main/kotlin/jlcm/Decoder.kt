package jlcm

/** A runtime that this build of the app links. */
internal interface Engine {
    /** The `--to` of the bundles that it runs. */
    val target: String

    /** Refuses a bundle of its target that it cannot run. */
    fun admit(manifest: Manifest)

    fun open(bundle: Bundle, threads: Int): Decoder
}

/** A model and its state, loaded in a runtime. */
internal interface Decoder : AutoCloseable {
    /**
     * Runs at most one prefill chunk of [tokens], the first at [position], and returns the logits
     * after the last. Cached entries from [position] on, and at 0 all state, have no effect.
     */
    fun step(tokens: List<Int>, position: Int): FloatArray
}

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

    private fun step(chunk: List<Int>) = decoder.step(chunk, cached.size).also { logits ->
        refuseIf(!logits.all { it.isFinite() }, "Export it with --kv-bits 32") {
            "The model overflowed on this text"
        }
    }
}
