package jlcm

/** An int64 input, in no runtime's own type. */
internal class LongTensor(val values: LongArray, vararg val shape: Long)

private fun row(values: List<Int>) =
    LongTensor(values.map(Int::toLong).toLongArray(), 1, values.size.toLong())

/** How to call an ONNX bundle. */
internal class OnnxSignature(manifest: Manifest) {
    private val runtime = manifest.runtime
    private val inputIds = runtime["input_ids"].string
    private val attentionMask = runtime["attention_mask"].string
    private val oldestRuntime = runtime["onnxruntime"].string

    val model = runtime["model"].string
    val usesKernel = runtime["uses_kernel"].boolean

    /** By default the graph gives only the last token's. */
    val logits = runtime["logits"].string

    /** Each starts as zeros. Give its input and its output one buffer, to update it in place. */
    val state: List<State> = runtime["state"].orNull()?.items?.map {
        State(it["input"].string, it["output"].string, it)
    } ?: runtime["cache"].let { cache ->
        // The first format has only keys and values, all alike.
        (0 until cache["layers"].int).flatMap { layer ->
            fun name(key: String) = cache[key].string.replace("%d", layer.toString())
            listOf("key", "value").map { State(name("past_$it"), name("present_$it"), cache) }
        }
    }

    /** For the session's options. */
    fun settings(threads: Int) = mapOf(
        // Packing would copy any dense matrix out of the mapped file.
        "session.disable_prepacking" to "1",
        // The kernel cannot ask the runtime how large its pool is.
        "jlcm.threads" to threads.toString(),
    )

    /** The mask's length tells the graph where in the cache to write. */
    fun inputs(tokens: List<Int>, position: Int) =
        mapOf(inputIds to row(tokens), attentionMask to row(List(position + tokens.size) { 1 }))

    fun admit(runtimeVersion: String) =
        refuseIf(release(runtimeVersion) < release(oldestRuntime), "Update the app") {
            "The bundle needs ONNX Runtime $oldestRuntime, and this app has $runtimeVersion"
        }

    private fun release(version: String) = version.split('.').let { (major, minor) ->
        KotlinVersion(major.toInt(), minor.toInt())
    }

    class State(val input: String, val output: String, tensor: Json) {
        val shape = tensor["shape"].items.map { it.long }.toLongArray()
        val type = Type.entries.find { it.name.lowercase() == tensor["type"].string }
            ?: throw Refusal("This app has no ${tensor["type"].string} state", "Update the app")
        val bytes get() = Math.toIntExact(shape.fold(type.bytes.toLong(), Math::multiplyExact))
    }

    enum class Type(val bytes: Int) {
        FLOAT32(4),
        FLOAT16(2),
        INT8(1),
        UINT8(1),
    }
}

/** How to call an ExecuTorch bundle. It keeps its own state, and its one output is the logits. */
internal class ExecuTorchSignature(manifest: Manifest) {
    private val operators = manifest.runtime["operators"].items.map { it.string }

    val model = manifest.runtime["model"].string
    val method = manifest.runtime["method"].string

    fun inputs(tokens: List<Int>, position: Int) =
        listOf(row(tokens), LongTensor(longArrayOf(position.toLong()), 1))

    fun admit(registeredOperators: Collection<String>) {
        val missing = operators.find { it.startsWith("jlcm::") && it !in registeredOperators }
        refuseIf(missing != null, "Build the app with an AAR that has the jlcm operators") {
            "This build of ExecuTorch lacks $missing"
        }
    }
}
