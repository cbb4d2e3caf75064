// Runs the library as a child of pytest, which lends it the real runtimes.
// Each line on the standard streams is one JSON message. ../bridge.py is the other end.
package jlcm

import com.google.gson.Gson
import com.google.gson.GsonBuilder
import com.google.gson.JsonElement
import com.google.gson.JsonParser
import java.io.File
import java.time.LocalDateTime
import java.time.ZoneOffset

private val input = System.`in`.bufferedReader()

private fun receive() = input.readLine()?.let(JsonParser::parseString)

private fun send(message: Any) = System.out.run {
    write((GsonBuilder().serializeNulls().create().toJson(message) + "\n").toByteArray())
    flush()
}

private fun call(name: String, vararg arguments: Any): JsonElement {
    send(mapOf("call" to name, "arguments" to arguments))
    return checkNotNull(receive())
}

private fun decoder(run: (List<Int>, Int) -> JsonElement) = object : Decoder {
    override fun step(tokens: List<Int>, position: Int) =
        Gson().fromJson(run(tokens, position), FloatArray::class.java)

    override fun close() = Unit
}

private class Onnx(private val version: String) : Engine {
    override val target = "onnx"

    override fun admit(manifest: Manifest) = OnnxSignature(manifest).admit(version)

    override fun open(bundle: Bundle, threads: Int) = with(OnnxSignature(bundle.manifest)) {
        val buffers = state.map { listOf(it.input, it.output, it.shape, it.type.name, it.bytes) }
        call("open_onnx", bundle.file(model).path, usesKernel, settings(threads), buffers)
        decoder { tokens, position -> call("run_onnx", inputs(tokens, position), logits) }
    }
}

private class ExecuTorch(private val operators: List<String>) : Engine {
    override val target = "executorch"

    override fun admit(manifest: Manifest) = ExecuTorchSignature(manifest).admit(operators)

    override fun open(bundle: Bundle, threads: Int) = with(ExecuTorchSignature(bundle.manifest)) {
        call("open_executorch", bundle.file(model).path)
        decoder { tokens, position -> call("run_executorch", method, inputs(tokens, position)) }
    }
}

private class Commands {
    private var model: LanguageModel? = null
    private lateinit var chat: Chat
    private var coder: TextCoder? = null

    fun run(given: Json): Any? = when (given["do"].string) {
        "open" -> open(given)
        "new_chat" -> null.also { chat = Chat(model!!) }
        "send" -> answer(given)
        "self_check" -> model!!.selfCheck { false }.summary
        "open_text" -> null.also { coder = NativeCoder(folderOf(given)).also { coder?.close() } }
        "encode" -> coder!!.encode(given["text"].string, given["opening"].boolean)
        "decode" -> coder!!.decode(given["ids"].ints)
        "render" -> render(given)
        else -> allocate(given["bytes"].int)
    }

    private fun folderOf(given: Json) = File(given["folder"].string)

    private fun variablesOf(given: Json) =
        given["variables"].orNull()?.entries.orEmpty().mapValues { it.value.value }

    private fun open(given: Json): Any {
        val operators = given["operators"].orNull()?.items?.map { it.string }
        val engine = operators?.let(::ExecuTorch) ?: Onnx(given["onnxruntime"].string)
        val phone = Phone(30, given["abi"].string, given["ram"].long, threads = 1)
        val opened = Loader(phone, engine).load(Bundle(folderOf(given)))
        model?.close()
        model = opened
        chat = Chat(opened)
        val sampling = opened.manifest.sampling.run {
            listOf<Number>(temperature, topK, topP, repetitionPenalty)
        }
        return mapOf("can_think" to opened.manifest.canThink, "sampling" to sampling)
    }

    private fun answer(given: Json): Any {
        chat.options = ChatOptions(
            system = given["system"].orNull()?.string,
            thinking = given["thinking"].orNull()?.boolean,
            variables = variablesOf(given),
            sampling = Sampling(),
            maxTokens = given["max_tokens"].int,
        )
        var tokens = -1
        val last = given["stop_after"].orNull()?.int
        val ending = chat.reply(given["text"].string, { tokens == last }) { tokens++ }
        return mapOf("messages" to chat.messages, "notice" to ending.notice.orEmpty())
    }

    private fun render(given: Json) = coder!!.render(
        given["messages"].items.map { Message(it["role"].string, it["content"].string) },
        variablesOf(given),
        LocalDateTime.ofEpochSecond(given["now"].long, 0, ZoneOffset.UTC),
    )

    private fun allocate(size: Int): List<Any> {
        val buffer = Native.allocate(size).put(size - 1, 7)
        val facts = listOf<Any>(buffer.isDirect, buffer.capacity(), buffer[0], buffer[size - 1])
        Native.free(buffer)
        return facts
    }
}

fun main() {
    val commands = Commands()
    for (command in generateSequence(::receive)) {
        try {
            send(mapOf("result" to commands.run(Json(command))))
        } catch (refusal: Refusal) {
            send(mapOf("refusal" to refusal.message))
        }
    }
}
