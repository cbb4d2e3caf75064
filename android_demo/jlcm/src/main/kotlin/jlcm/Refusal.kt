package jlcm

/** Something that the app will not do. The message is for the user. */
class Refusal(reason: String, remedy: String) : Exception("$reason. $remedy.")

internal inline fun refuseIf(condition: Boolean, remedy: String, reason: () -> String) {
    if (condition) throw Refusal(reason(), remedy)
}

internal fun megabytes(bytes: Long) = "${bytes shr 20} MB"
