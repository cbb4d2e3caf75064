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

/** Each runtime throws its own exceptions, and an app should need to catch only a [Refusal]. */
internal fun <T> inRuntime(action: () -> T) =
    refusing("The runtime failed", "Check the bundle with jlcm validate", action)
