package jlcm

import com.google.gson.GsonBuilder
import java.io.File
import java.nio.ByteBuffer
import java.nio.ByteOrder
import java.time.LocalDateTime
import java.time.ZoneOffset

/** The tokenizer and the chat template of the bundle in [folder], in the code that iOS uses too. */
internal class NativeCoder(folder: File) : TextCoder {
    private val gson = GsonBuilder().serializeNulls().create()
    private val handle =
        refusing("The bundle's tokenizer or chat template cannot be read", "Try another model") {
            Native.open(folder.path.toByteArray())
        }

    override fun render(
        messages: List<Message>,
        variables: Map<String, Any?>,
        now: LocalDateTime,
    ): String = refusing("The model's chat template failed", "Change the messages") {
        val turns = messages.map { mapOf("role" to it.role, "content" to it.content) }
        val json = gson.toJson(variables + ("messages" to turns))
        String(Native.render(handle, json.toByteArray(), now.toEpochSecond(ZoneOffset.UTC)))
    }

    override fun encode(text: String, opening: Boolean): List<Int> =
        refusing("The tokenizer failed", "Reword the message") {
            val bytes = ByteBuffer.wrap(Native.encode(handle, text.toByteArray(), opening))
            val ids = bytes.order(ByteOrder.nativeOrder()).asIntBuffer()
            List(ids.remaining(), ids::get)
        }

    override fun decode(ids: List<Int>) = refusing("The tokenizer failed", "Try another model") {
        String(Native.decode(handle, ids.toIntArray()))
    }

    override fun close() = Native.close(handle)
}
