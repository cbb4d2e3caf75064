package jlcm

import java.time.LocalDateTime

data class Message(val role: String, val content: String) {
    companion object {
        const val SYSTEM = "system"
        const val USER = "user"
        const val ASSISTANT = "assistant"
    }
}

/** A model's tokenizer and chat template. */
internal interface TextCoder : AutoCloseable {
    /** A conversation in the model's chat format, with the next answer opened. */
    fun render(
        messages: List<Message>,
        variables: Map<String, Any?>,
        now: LocalDateTime = LocalDateTime.now(),
    ): String

    /** With [opening], starts with what the tokenizer puts first, such as BOS. */
    fun encode(text: String, opening: Boolean): List<Int>

    /** Keeps special tokens, and writes U+FFFD for the bytes of half a character. */
    fun decode(ids: List<Int>): String
}

/** Text from tokens as they arrive. Part of a character waits for its rest. */
internal class TextStream(private val coder: TextCoder) {
    // A token's text depends on the one before it, so the last piece is decoded again.
    private var shown = emptyList<Int>()
    private var waiting = emptyList<Int>()

    /** The text that [token] completes, if any. */
    fun add(token: Int): String {
        waiting = waiting + token
        val piece = rest()
        if (piece.isEmpty() || piece.endsWith('\uFFFD')) return ""
        shown = waiting
        waiting = emptyList()
        return piece
    }

    /** What is still held back. */
    fun rest() = coder.decode(shown + waiting).drop(coder.decode(shown).length)
}
