package jlcm

import com.google.gson.Gson
import com.google.gson.JsonParser
import java.io.File
import java.time.LocalDateTime
import kotlin.test.assertContains
import kotlin.test.assertFailsWith

/** A real ONNX bundle of a language model, of any size. */
val exported = File(checkNotNull(System.getenv("JLCM_BUNDLE")) { "Set JLCM_BUNDLE to a bundle" })

/** The exporter's manifest with some entries replaced. A path is keys joined by `>`. */
fun manifestText(vararg edits: Pair<String, Any?>): String {
    val root = JsonParser.parseString(exported.resolve(Manifest.FILE).readText()).asJsonObject
    for ((path, value) in edits) {
        val keys = path.split('>')
        val parent = keys.dropLast(1).fold(root) { json, key -> json.getAsJsonObject(key) }
        parent.add(keys.last(), Gson().toJsonTree(value))
    }
    return root.toString()
}

fun manifest(vararg edits: Pair<String, Any?>) = Manifest.parse(manifestText(*edits))

fun assertRefused(reason: String, action: () -> Unit) =
    assertContains(assertFailsWith<Refusal> { action() }.message.orEmpty(), reason)

const val STOP = 0

/** A token for each byte, and no template. */
fun byteModel(context: Int = 64, rewindsUntil: Int? = null) = arrayOf<Pair<String, Any?>>(
    "chat>template" to null,
    "chat>sampling" to mapOf("temperature" to 0),
    "decoder" to
        mapOf(
            "context" to context,
            "prefill_chunk" to 4,
            "vocab_size" to 256,
            "rewinds_until" to rewindsUntil,
            "stop_ids" to listOf(STOP),
        ),
)

fun bytesOf(text: String) = text.toByteArray().map { it.toUByte().toInt() }

internal object ByteCoder : TextCoder {
    override fun render(messages: List<Message>, variables: Map<String, Any?>, now: LocalDateTime) =
        messages.joinToString("\n") { it.content }

    override fun encode(text: String, opening: Boolean) = bytesOf(text)

    override fun decode(ids: List<Int>) = ids.map(Int::toByte).toByteArray().decodeToString()

    override fun close() = Unit
}

/** Answers the last question mark in its cache with [answer], and then stops. */
internal class ScriptedDecoder(private val answer: String, private val onStep: () -> Unit = {}) :
    Decoder {
    private var cache = emptyList<Int>()
    val steps = mutableListOf<Pair<Int, String>>()
    var closed = false

    override fun step(tokens: List<Int>, position: Int): FloatArray {
        onStep()
        steps += position to ByteCoder.decode(tokens)
        cache = cache.subList(0, position) + tokens
        val next = bytesOf(answer).getOrElse(cache.takeLastWhile { it != '?'.code }.size) { STOP }
        return FloatArray(256) { if (it == next) 1f else 0f }
    }

    override fun close() {
        closed = true
    }
}
