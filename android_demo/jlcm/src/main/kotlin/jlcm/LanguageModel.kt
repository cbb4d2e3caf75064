package jlcm

import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.isActive
import kotlinx.coroutines.withContext

/** A bundle that is loaded, for a [Chat]. Close it to free its memory. */
class LanguageModel internal constructor(
    val manifest: Manifest,
    internal val coder: TextCoder,
    private val decoder: Decoder,
) : AutoCloseable {
    internal val session = Session(decoder, manifest.prefillChunk, manifest.rewindsUntil)
    private val lock = Any()

    @Volatile internal var closing = false
        private set
    private var closed = false

    /** Whether this device gives the tokens that the desktop gave. Chats can go on afterwards. */
    suspend fun selfCheck(): Verdict = withContext(Dispatchers.IO) { selfCheck { !isActive } }

    /** Stops any answer, and waits for the step that is running. */
    override fun close() {
        closing = true
        synchronized(lock) {
            if (closed) return
            closed = true
            coder.use { decoder.close() }
        }
    }

    internal fun selfCheck(stopped: () -> Boolean): Verdict = exclusively {
        val check = manifest.selfCheck
            ?: throw Refusal("The bundle has no self-check", "Export it with a larger --context")
        check.run(this) { stopped() || closing }
    }

    /** Of what the coder rendered. A template writes its own special tokens. */
    internal fun tokensOf(rendered: String) =
        coder.encode(rendered, opening = manifest.chatTemplate == null)

    internal fun <T> exclusively(work: () -> T): T = synchronized(lock) {
        refuseIf(closing, "Open it again") { "The model is closed" }
        work()
    }
}
